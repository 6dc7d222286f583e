"""The loss of each token. All arguments share one shape, or broadcast to it."""

import torch
from torch import Tensor

# exp() of a larger log-ratio would swamp the gradient, and past 88 overflow.
MAX_LOG_RATIO = 20.0


def weighted_log_prob(logprobs: Tensor, advantages: Tensor) -> Tensor:
    """Equations 3 and 4 (GPG and AAPO)."""
    return -logprobs * advantages


def ratio(logprobs: Tensor, old_logprobs: Tensor) -> Tensor:
    return (logprobs - old_logprobs).clamp(max=MAX_LOG_RATIO).exp()


def clipped_ratio(logprobs: Tensor, old_logprobs: Tensor, advantages: Tensor, low: float, high: float) -> Tensor:
    """Equation 1 (GRPO), without its KL term."""
    ratios = ratio(logprobs, old_logprobs)
    return -torch.minimum(ratios * advantages, ratios.clamp(1 - low, 1 + high) * advantages)


def kl_divergence(logprobs: Tensor, ref_logprobs: Tensor) -> Tensor:
    """The k3 estimator of KL(policy || reference)."""
    log_ratio = (ref_logprobs - logprobs).clamp(max=MAX_LOG_RATIO)
    return log_ratio.expm1() - log_ratio
