"""The loss of each token. All arguments share one shape, or broadcast to it."""

import torch
from torch import Tensor

# exp() of a larger log-ratio would swamp the gradient, and above 88 it overflows float32.
MAX_LOG_RATIO = 20.0


def weighted_log_prob(logprobs: Tensor, advantages: Tensor) -> Tensor:
    """Return the policy-gradient loss of GPG and AAPO, which is Equations 3 and 4 of the paper."""
    return -logprobs * advantages


def ratio(logprobs: Tensor, old_logprobs: Tensor) -> Tensor:
    """Return each token's probability under the present policy over that under the old one, capped at e^20."""
    return (logprobs - old_logprobs).clamp(max=MAX_LOG_RATIO).exp()


def clipped_ratio(logprobs: Tensor, old_logprobs: Tensor, advantages: Tensor, low: float, high: float) -> Tensor:
    """Return the clipped loss of PPO and GRPO, which is Equation 1 of the paper without its KL term.

    `low` and `high` are the bounds of the ratio itself, such as 0.8 and 1.2, and not the epsilons.
    """
    ratios = ratio(logprobs, old_logprobs)
    return -torch.minimum(ratios * advantages, ratios.clamp(low, high) * advantages)


def cispo_loss(logprobs: Tensor, old_logprobs: Tensor, advantages: Tensor, cap: float) -> Tensor:
    """Return CISPO's loss: the policy-gradient loss times the probability ratio, which is capped and detached.

    Unlike PPO's clip, the cap leaves every token a gradient.
    """
    return ratio(logprobs.detach(), old_logprobs).clamp(max=cap) * weighted_log_prob(logprobs, advantages)


def old_for_sequence_ratios(logprobs_T: Tensor, old_logprobs_T: Tensor, completions_T: Tensor, count: int) -> Tensor:
    """Return old log-probabilities that give each token its completion's ratio, as GSPO needs.

    That ratio is the geometric mean of its tokens' ratios. Summed over a completion, the gradient is also that of
    its ratio. `completions_T` gives the index of each token's completion, of which there are `count`.
    """
    gaps = logprobs_T.detach() - old_logprobs_T
    sums, lengths = (gaps.new_zeros(count).index_add_(0, completions_T, one) for one in (gaps, torch.ones_like(gaps)))
    return logprobs_T.detach() - (sums / lengths.clamp(min=1)).index_select(0, completions_T)


def kl_divergence(logprobs: Tensor, ref_logprobs: Tensor) -> Tensor:
    """Return the k3 estimator of KL(policy || reference)."""
    log_ratio = (ref_logprobs - logprobs).clamp(max=MAX_LOG_RATIO)
    return log_ratio.expm1() - log_ratio
