"""An algorithm's parts put together into a loss."""

from dataclasses import replace
from typing import assert_never

from torch import Tensor

from aapo.algorithms import losses
from aapo.algorithms.normalisers import token_weights
from aapo.algorithms.presets import Algorithm, find_preset
from aapo.errors import AapoError


def token_losses(
    algorithm: Algorithm,
    logprobs: Tensor,
    advantages: Tensor,
    old_logprobs: Tensor | None = None,
    ref_logprobs: Tensor | None = None,
    importance_weights: Tensor | float = 1.0,
) -> Tensor:
    """Return the algorithm's loss for each token, with its KL term, before it is normalised.

    `old_logprobs` defaults to `logprobs`, as in a first update. `importance_weights` do not multiply the KL term.
    """
    old = logprobs.detach() if old_logprobs is None else old_logprobs
    if algorithm.token_loss == "log_prob":
        loss = losses.weighted_log_prob(logprobs, advantages)
    elif algorithm.token_loss == "cispo":
        loss = losses.cispo_loss(logprobs, old, advantages, algorithm.ratio_bounds[1])
    elif algorithm.token_loss == "clipped_ratio":
        loss = losses.clipped_ratio(logprobs, old, advantages, *algorithm.ratio_bounds)
    else:
        assert_never(algorithm.token_loss)
    loss = loss * importance_weights
    if algorithm.beta:
        if ref_logprobs is None:
            raise AapoError("The KL term needs ref_logprobs. Pass them, or beta=0.")
        loss = loss + algorithm.beta * losses.kl_divergence(logprobs, ref_logprobs)
    return loss


def policy_loss(
    logprobs: Tensor,
    advantages: Tensor,
    mask: Tensor,
    *,
    algorithm: str = "aapo",
    old_logprobs: Tensor | None = None,
    ref_logprobs: Tensor | None = None,
    beta: float | None = None,
    max_completion_length: int | None = None,
) -> Tensor:
    """Return the loss of a whole step, from padded tensors.

    Log-probabilities and `mask` are [prompts, G, tokens], and `advantages` is [prompts, G].
    `old_logprobs` defaults to `logprobs`, as in a first update. `dr_grpo` needs `max_completion_length`.
    """
    preset = find_preset(algorithm)
    if logprobs.ndim != 3 or mask.shape != logprobs.shape or advantages.shape != logprobs.shape[:2]:
        raise AapoError("logprobs and mask must be [prompts, G, tokens], and advantages [prompts, G].")
    parts = preset if beta is None else replace(preset, beta=beta)
    if parts.normaliser == "max_length" and max_completion_length is None:
        raise AapoError(f"{algorithm} divides by the completion limit. Pass max_completion_length.")
    kept = mask.bool()
    weights = token_weights(kept.sum(-1), parts.normaliser, max_completion_length or 1)
    new = logprobs[kept].float()
    old = None if old_logprobs is None else old_logprobs.detach()[kept]
    if old is not None and parts.importance_sampling_level == "sequence":
        old = losses.old_for_sequence_ratios(new, old, kept.flatten(0, 1).nonzero()[:, 0], advantages.numel())
    loss = token_losses(
        parts,
        new,
        advantages.detach()[..., None].expand_as(kept)[kept],
        old,
        None if ref_logprobs is None else ref_logprobs.detach()[kept],
    )
    return (loss * weights[..., None].expand_as(kept)[kept]).sum()
