"""A step's loss: which samples have a gradient, with what weight, and the loss of one micro-batch of them."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from aapo.algorithms import losses
from aapo.algorithms.normalisers import token_weights
from aapo.algorithms.objective import token_losses
from aapo.algorithms.presets import Algorithm
from aapo.devices.profiles import device_profile
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.logprobs import completion_loss
from aapo.rollouts.types import RolloutBatch
from aapo.training.micro_batches import Example, MicroBatch


@dataclass(frozen=True)
class UpdateConfig:
    algorithm: Algorithm
    temperature: float
    max_completion_length: int
    mask_truncated_completions: bool
    rescale_by_mixed_groups: bool
    importance_weight_cap: float | None
    num_iterations: int
    steps_per_generation: int


def training_examples(rollouts: RolloutBatch, advantages_PG: Tensor, rules: UpdateConfig) -> list[Example]:
    """The weights are set first, so a skipped sample still counts in every denominator."""
    completions = [[sample.completion for sample in group.trained] for group in rollouts.groups]
    masks = rules.mask_truncated_completions
    lengths_PG = torch.tensor([[one.length * (one.finished or not masks) for one in row] for row in completions])
    weights_PG = token_weights(lengths_PG, rules.algorithm.normaliser, rules.max_completion_length)
    weights_PG *= rules.steps_per_generation  # a mini-batch has its share of the step's denominators
    if rules.rescale_by_mixed_groups:
        mixed = sum(len(row[~row.isnan()].unique()) > 1 for row in rollouts.rewards_PG)
        weights_PG *= len(rollouts.groups) / mixed if mixed else 1
    examples, prompts = [], dict[tuple[int, ...], int]()
    for index, group in enumerate(rollouts.groups):
        triples = zip(group.trained, advantages_PG[index].tolist(), weights_PG[index].tolist(), strict=True)
        for place, (sample, advantage, weight) in enumerate(triples, index * len(group.samples)):
            if weight and (advantage or rules.algorithm.beta):
                # An environment may show each sample of a group a prompt of its own.
                shared, one = prompts.setdefault((index, *sample.prompt_ids), len(prompts)), sample.completion
                part = place * rules.steps_per_generation // weights_PG.numel()
                logprobs = [math.nan] * one.length if sample is group.reused else one.logprobs
                examples.append(
                    Example(shared, sample.prompt_ids, one.ids, logprobs, advantage, weight, one.mask, part)
                )
    return examples


class MicroBatchLoss:
    """With a value of each quantity for each completion token."""

    def __init__(self, batch: MicroBatch, rules: UpdateConfig, device: torch.device) -> None:
        self.batch, self.device = batch, device
        self.trees, self.rules, self.algorithm, self.count = batch.trees, rules, rules.algorithm, len(batch.examples)
        rows = [
            (one.advantage, one.weight, logprob, place)
            for place, one in enumerate(batch.examples)
            for logprob in one.sampler_logprobs
        ]
        rows += [(0, 0, 0, self.count)] * (device_profile(device).padded(len(rows)) - len(rows))
        self.advantages, self.weights, self.sampled, self.completions = torch.tensor(rows).to(device).T
        self.logprobs = torch.zeros_like(self.weights)
        self.reference = torch.zeros_like(self.weights)
        # The trainer's own values before any update, not the sampler's, so that the first ratio is exactly 1.
        self.old: Tensor | None = None
        self._old_for_ratios: Tensor | None = None

    def split(self, budget: int) -> list["MicroBatchLoss"]:
        """Halve it until each part has at most `budget` tokens, or one sample. The parts keep what has been scored."""
        if self.count == 1 or self.batch.tokens <= budget:
            return [self]
        parts, start = [MicroBatchLoss(half, self.rules, self.device) for half in self.batch.halves()], 0
        for part in parts:
            size = sum(len(one.sampler_logprobs) for one in part.batch.examples)
            part.reference[:size] = self.reference[start : start + size]
            if self.old is not None:
                part.old = torch.zeros_like(part.weights)
                part.old[:size] = self.old[start : start + size]
            start += size
        return [piece for part in parts for piece in part.split(budget)]

    def __call__(self, model: Any, capabilities: Capabilities, scale: float = 1.0) -> Tensor:
        """The loss times `scale`. The output layer's gradient is made along with the loss, so it is scaled in there."""

        def scaled(logprobs: Tensor, rows: slice) -> Tensor:
            return self._of_rows(logprobs, rows) * scale

        self._old_for_ratios = self.old
        is_by_sequence = self.old is not None and self.algorithm.importance_sampling_level == "sequence"
        preview = self._share_ratios if is_by_sequence else None
        return completion_loss(model, capabilities, self.trees, self.rules.temperature, scaled, preview)

    def finish_pass(self) -> dict[str, float]:
        """Sums over the tokens of the pass just made."""
        if self.old is None or self._old_for_ratios is None:
            self.old = self._old_for_ratios = self.logprobs.clone()
        ratios, (low, high) = losses.ratio(self.logprobs, self._old_for_ratios), self.algorithm.ratio_bounds
        is_token = self.completions < self.count
        is_sampled = is_token & ~self.sampled.isnan()
        sums = {
            "loss": self._of_rows(self.logprobs.clone(), slice(None)),
            "logprob_gap": torch.where(is_sampled, (self.old - self.sampled).abs(), 0).sum(),
            "sampled": is_sampled.sum(),
            "kl": (losses.kl_divergence(self.old, self.reference) * is_token).sum(),
            "clip_ratio": torch.where(self.advantages > 0, ratios > high, (ratios < low) & (self.advantages < 0)).sum(),
        }
        return dict(zip(sums, torch.stack([value.float() for value in sums.values()]).tolist(), strict=True))

    def _share_ratios(self, logprobs: Tensor) -> None:
        assert self.old is not None
        self._old_for_ratios = losses.old_for_sequence_ratios(
            logprobs, self.old, self.completions.long(), self.count + 1
        )

    def _of_rows(self, logprobs: Tensor, rows: slice) -> Tensor:
        self.logprobs[rows] = logprobs.detach()
        old, for_ratios = (logprobs.detach() if one is None else one[rows] for one in (self.old, self._old_for_ratios))
        cap = self.rules.importance_weight_cap
        correction = losses.ratio(old, self.sampled[rows]).clamp(max=cap).nan_to_num(nan=1.0) if cap else 1.0
        advantages, reference = self.advantages[rows], self.reference[rows]
        loss = token_losses(self.algorithm, logprobs, advantages, for_ratios, reference, correction)
        return (loss * self.weights[rows]).sum()
