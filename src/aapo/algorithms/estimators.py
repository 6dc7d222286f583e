"""Advantage estimators, and a step's advantages: an estimator's result plus AAPO's margin.

A tensor's suffix names its axes: P for prompts, G for a prompt's rollouts, and T for a rollout's sampled tokens.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from aapo.algorithms.advantages import group_advantages
from aapo.algorithms.presets import Algorithm, Scale
from aapo.errors import AapoError

# An estimator takes the rewards [P, G], the numbers of sampled tokens [P, G] and `scale_rewards`. It returns an
# advantage for each rollout [P, G], or for each token [P, G, T], where T is at least the longest length.
# A NaN reward must give 0.
Estimator = Callable[[Tensor, Tensor, Scale], Tensor]


def group_relative(rewards_PG: Tensor, lengths_PG: Tensor, scale: Scale) -> Tensor:
    """Return GRPO's advantages, which compare each reward with the mean of its group.

    `scale` divides them by the group's standard deviation if true, or by its mean if "mean". The lengths are unused.
    """
    return group_advantages(rewards_PG, scale=scale)


ESTIMATORS: dict[str, Estimator] = {"group_relative": group_relative}


def estimate_advantages(algorithm: Algorithm, rewards_PG: Tensor, lengths_PG: Tensor) -> Tensor:
    """Return the estimator's advantages, without the margin, for each rollout [P, G] or for each token [P, G, T].

    They are all 1 in supervised training. Raise `AapoError` if the estimator returns the wrong shape, or gives an
    advantage to a rollout whose reward is NaN.
    """
    if algorithm.is_supervised:
        return torch.ones_like(rewards_PG)
    name = algorithm.advantage_estimator
    estimated = ESTIMATORS[name](rewards_PG, lengths_PG, algorithm.scale_rewards)
    longest = int(lengths_PG.max())
    has_every_token = estimated.ndim == 2 or (estimated.ndim == 3 and estimated.shape[2] >= longest)
    if estimated.shape[:2] != rewards_PG.shape or not has_every_token:
        raise AapoError(
            f"The estimator {name} gave the shape {list(estimated.shape)}. Make it give {list(rewards_PG.shape)}, "
            f"or that with a third axis of at least {longest} tokens."
        )
    if estimated[rewards_PG.isnan()].any():
        raise AapoError(f"The estimator {name} gave an advantage to a rollout whose reward is NaN. Make it give 0.")
    return estimated


@dataclass(frozen=True)
class Advantages:
    """The terms of each advantage in a step. The update gets their sum for each token."""

    estimated: Tensor  # This is [P, G], or [P, G, T] if it differs between tokens.
    margin_PG: Tensor
    lengths_PG: Tensor
    teacher_PGT: Tensor | None = None  # This is the teacher's term, with its weight.
    has_trained_hint_PG: Tensor | None = None  # Such a rollout has a gradient, whatever its sampled tokens earn.

    @property
    def is_per_token(self) -> bool:
        return self.estimated.ndim == 3 or self.teacher_PGT is not None

    def of_tokens(self, group: int, index: int) -> list[float]:
        """Return the total advantage, with the margin and the teacher's term, of each sampled token of one rollout."""
        length = int(self.lengths_PG[group, index])
        total = self.estimated[group, index] + self.margin_PG[group, index]
        of_tokens = total[:length] if total.ndim else total.expand(length)
        if self.teacher_PGT is not None:
            of_tokens = of_tokens + self.teacher_PGT[group, index, :length]
        return of_tokens.tolist()

    @property
    def estimated_PG(self) -> Tensor:
        """The estimator's term for each rollout. If it differs between tokens, this is its mean over them."""
        return self._mean_over_tokens(self.estimated) if self.estimated.ndim == 3 else self.estimated

    @property
    def teacher_PG(self) -> Tensor | None:
        """The mean of the teacher's term over each rollout's tokens."""
        return None if self.teacher_PGT is None else self._mean_over_tokens(self.teacher_PGT)

    def share_of_zeros(self, with_margin: bool) -> float:
        """Return the fraction of rollouts in which every token's advantage is 0.

        Without `with_margin`, only the estimator's term counts. With it, the margin and the teacher's term are added,
        and a rollout with a trained hint never counts as 0.
        """
        values = self.estimated if self.estimated.ndim == 3 else self.estimated[..., None]
        if with_margin:
            values = values + self.margin_PG[..., None]
            if self.teacher_PGT is not None:
                values = values[..., : self.teacher_PGT.shape[-1]] + self.teacher_PGT
        is_zero_PG = (self._without_padding(values) == 0).all(-1)
        if with_margin and self.has_trained_hint_PG is not None:
            is_zero_PG &= ~self.has_trained_hint_PG
        return is_zero_PG.double().mean().item()

    def _mean_over_tokens(self, values_PGT: Tensor) -> Tensor:
        return self._without_padding(values_PGT).sum(-1) / self.lengths_PG.clamp(min=1)

    def _without_padding(self, values_PGT: Tensor) -> Tensor:
        """Return the values with zeros after each rollout's last token."""
        return values_PGT.where(torch.arange(values_PGT.shape[-1]) < self.lengths_PG[..., None], 0.0)
