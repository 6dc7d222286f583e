"""Computes target tokens' log-probabilities from a chunk of raw logits, and the gradient of those logits.

Raw logits are the LM head's output, before the model scales or caps it, and before the temperature is applied.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from aapo.kernels.fused import fused_ops, require_fused_ops
from aapo.kernels.self_test import NotApplicable, require_close


@dataclass(frozen=True)
class LogitTransform:
    """The scale and the soft cap with which a model turns raw logits into logits."""

    scale: float = 1.0
    softcap: float | None = None
    fused_on: str | None = field(default=None, compare=False)  # The kernel passed its test on this type of device.

    def apply_(self, raw: Tensor, temperature: float = 1.0) -> Tensor:
        """Return the logits, scaled, soft-capped and divided by the temperature, in float32. It may overwrite `raw`."""
        logits = raw.float()
        if self.softcap is not None:
            return logits.mul_(self.scale / self.softcap).tanh_().mul_(self.softcap / temperature)
        return logits if self.scale == temperature else logits.mul_(self.scale / temperature)

    def derivative(self, logits: Tensor, temperature: float) -> Tensor | float:
        """Return the elementwise derivative of `apply_`, where `logits` is what `apply_` returned.

        Without a soft cap, the derivative is the same everywhere, and is returned as a float.
        """
        if self.softcap is None:
            return self.scale / temperature
        return (1 - (logits * (temperature / self.softcap)).square()) * (self.scale / temperature)

    def uses_fused_softmax_for(self, raw: Tensor) -> bool:
        """Return whether the fused kernel is used for the softmax of raw logits with this device and dtype."""
        return self.fused_on == raw.device.type and fused_ops(self.fused_on).supports(raw)

    def log_softmax_(
        self, raw_RV: Tensor, targets_R1: Tensor, temperature: float
    ) -> "_TorchLogSoftmax | _FusedLogSoftmax":
        """Compute the targets' log-probabilities from raw logits, and return an object that has them as `logprobs_R`.

        The object's `backward_` gives the gradient of the raw logits. Both this call and that one may overwrite
        `raw_RV`.
        """
        implementation = _FusedLogSoftmax if self.uses_fused_softmax_for(raw_RV) else _TorchLogSoftmax
        return implementation(self, raw_RV, targets_R1, temperature)


class _TorchLogSoftmax:
    """The log-softmax in torch's operations, in place where that is possible."""

    def __init__(self, transform: LogitTransform, raw_RV: Tensor, targets_R1: Tensor, temperature: float) -> None:
        self.targets, self.dtype = targets_R1, raw_RV.dtype
        logits = transform.apply_(raw_RV, temperature)
        self.derivative = transform.derivative(logits, temperature)
        self.all_logprobs = torch.log_softmax(logits, -1, out=logits) if logits.is_cpu else logits.log_softmax(-1)
        self.logprobs_R = self.all_logprobs.gather(-1, targets_R1)[:, 0]

    def backward_(self, grad_R1: Tensor) -> Tensor:
        """Return the gradient of the raw logits, given that of `logprobs_R`. It can be called only once."""
        if isinstance(self.derivative, float):
            grad_R1 = grad_R1 * self.derivative  # A constant is cheaper to apply to one column than to all.
        # The derivative of a log-probability with respect to the logits is onehot(target) - probabilities.
        grad_RV = self.all_logprobs.exp_().mul_(-grad_R1).scatter_add_(-1, self.targets, grad_R1)
        if not isinstance(self.derivative, float):
            grad_RV.mul_(self.derivative)
        return grad_RV.to(self.dtype)


class _FusedLogSoftmax:
    """The log-softmax in the fused kernel, which makes no float32 copy of the logits."""

    def __init__(self, transform: LogitTransform, raw_RV: Tensor, targets_R1: Tensor, temperature: float) -> None:
        self.raw, self.targets, self.ops = raw_RV, targets_R1, fused_ops(raw_RV.device.type)
        self.scale = transform.scale / temperature
        self.maxima, block_sums = self.ops.block_exp_sums(raw_RV, self.scale)
        self.log_sums = block_sums.sum(-1, keepdim=True).log()
        self.logprobs_R = ((raw_RV.gather(-1, targets_R1).float() - self.maxima) * self.scale - self.log_sums)[:, 0]

    def backward_(self, grad_R1: Tensor) -> Tensor:
        """Return the gradient of the raw logits, given that of `logprobs_R`. It can be called only once."""
        return self.ops.logit_gradient_(self.raw, self.scale, self.maxima, self.log_sums, grad_R1, self.targets)


def with_fused_softmax(transform: LogitTransform, device: torch.device, dtype: torch.dtype) -> LogitTransform:
    """Test the fused softmax kernel on the device, and return a copy of `transform` that uses it.

    Raise if the kernel is unavailable, if the transform has a soft cap, or if the kernel's results differ from torch's.
    """
    require_fused_ops(device, dtype)
    if transform.softcap is not None:
        raise NotApplicable("it does not support a soft cap")
    raw = (10 / transform.scale * torch.randn(3, 300, generator=torch.Generator().manual_seed(0))).to(dtype)
    raw, targets = raw.to(device), torch.tensor([[0], [299], [raw[2].argmax()]]).to(device)
    fused = _FusedLogSoftmax(transform, raw.clone(), targets, temperature=0.7)
    plain = _TorchLogSoftmax(transform, raw.clone(), targets, temperature=0.7)
    require_close(fused.logprobs_R, plain.logprobs_R, "its output")
    grad = torch.tensor([[1.0], [-2.0], [3.0]]).to(device)
    require_close(fused.backward_(grad), plain.backward_(grad), "its gradient")
    return replace(transform, fused_on=device.type)
