"""Equation 5 of the paper. Rewards have the shape [..., G]; NaN marks a sample with no reward."""

import torch
from torch import Tensor

from aapo.algorithms.presets import Scale
from aapo.errors import AapoError

STD_EPSILON, MEAN_EPSILON = 1e-4, 1e-6


def group_advantages(rewards: Tensor, *, scale: Scale = True) -> Tensor:
    """Return GRPO's advantages, (r - mean) / (std + 1e-4), over the last axis.

    With `scale=False` they are r - mean. With `scale="mean"` they are divided by the mean, as in MaxRL. A NaN reward is
    left out of its group, and gets 0.
    """
    r = rewards.detach().cpu().double()
    # Shifting by a member of the group makes equal rewards exactly 0, whatever the mean's rounding.
    shifted = r - r.nan_to_num(nan=-torch.inf).amax(-1, keepdim=True)
    centred = (shifted - shifted.nanmean(-1, keepdim=True)).nan_to_num(nan=0.0)
    if scale == "mean":
        if (r < 0).any():
            raise AapoError(
                f"max_rl divides by the mean reward, so none may be negative, and one is {r[r < 0].min():g}. "
                "Shift the rewards, or set scale_rewards to true."
            )
        centred = centred / (r.nanmean(-1, keepdim=True).nan_to_num(nan=0.0) + MEAN_EPSILON)
    elif scale:
        scored = (~r.isnan()).sum(-1, keepdim=True)
        std = (centred.square().sum(-1, keepdim=True) / (scored - 1).clamp(min=1)).sqrt()
        centred = centred / (std + STD_EPSILON)
    return centred.to(rewards.device, _float_type(rewards))


def margins(rewards: Tensor, ref_rewards: Tensor, *, clip: tuple[float, float] | None, expected: bool) -> Tensor:
    """Return AAPO's margin for each sample: its reward minus that of the reference's sample at the same index, clipped.

    With `expected`, it is the mean of the clipped differences from all the reference's samples of the prompt. NaN
    rewards are left out, and a sample with nothing to compare gets 0.
    """
    if rewards.shape[:-1] != ref_rewards.shape[:-1] or (not expected and rewards.shape != ref_rewards.shape):
        raise AapoError(
            f"rewards {tuple(rewards.shape)} and ref_rewards {tuple(ref_rewards.shape)} must have one "
            "shape. With expected=True the last axis may differ."
        )
    r, ref = rewards.detach().to(_float_type(rewards)), ref_rewards.detach().to(_float_type(rewards))
    gaps = r[..., None] - (ref[..., None, :] if expected else ref[..., None])
    if clip is not None:
        gaps = gaps.clamp(*clip)
    return gaps.nanmean(-1).nan_to_num(nan=0.0)


def pooled_margins(rewards: Tensor, pool: Tensor, *, clip: tuple[float, float] | None) -> Tensor:
    """Return, for each reward, the mean of its clipped differences from all the rewards in `pool`, or 0 if it is NaN.

    The pool holds the reference's rewards on any prompts.
    """
    distinct, places = rewards.nan_to_num(nan=0.0).unique(return_inverse=True)  # Rewards are mostly 0 and 1.
    return margins(distinct, pool, clip=clip, expected=True)[places].masked_fill(rewards.isnan(), 0.0)


def aapo_advantages(
    rewards: Tensor,
    ref_rewards: Tensor,
    *,
    clip: tuple[float, float] | None = (-0.2, 0.28),
    scale: bool = True,
    expected: bool = False,
) -> Tensor:
    """Return the group advantage plus the margin over the reference model's samples of the same prompts."""
    return group_advantages(rewards, scale=scale) + margins(rewards, ref_rewards, clip=clip, expected=expected)


def _float_type(rewards: Tensor) -> torch.dtype:
    """Return the dtype of the rewards, widened to at least float32."""
    return torch.promote_types(rewards.dtype, torch.float32)
