"""From a chunk of raw logits to its targets' log-probabilities, and back to the gradient of those logits."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from aapo.kernels.cpu import fused_ops
from aapo.kernels.cpu.build import require_kernels
from aapo.kernels.self_test import NotApplicable, require_close


@dataclass(frozen=True)
class LogitRule:
    """What a model does to the output of its last projection."""

    scale: float = 1.0
    softcap: float | None = None
    has_kernel: bool = field(default=False, compare=False)

    def apply_(self, raw: Tensor, temperature: float = 1.0) -> Tensor:
        """The logits over the temperature, in float32. Overwrites `raw`."""
        logits = raw.float()
        if self.softcap is not None:
            return logits.mul_(self.scale / self.softcap).tanh_().mul_(self.softcap / temperature)
        return logits if self.scale == temperature else logits.mul_(self.scale / temperature)

    def slope(self, logits: Tensor, temperature: float) -> Tensor | float:
        """The derivative of `apply_`, from its result."""
        if self.softcap is None:
            return self.scale / temperature
        return (1 - (logits * (temperature / self.softcap)).square()) * (self.scale / temperature)

    def is_fused_for(self, raw: Tensor) -> bool:
        return self.has_kernel and fused_ops.takes(raw)

    def softmax_(self, raw_RV: Tensor, targets_R1: Tensor, temperature: float) -> "_Plain | _Fused":
        """It takes `raw` over."""
        return (_Fused if self.is_fused_for(raw_RV) else _Plain)(self, raw_RV, targets_R1, temperature)


class _Plain:
    def __init__(self, rule: LogitRule, raw_RV: Tensor, targets_R1: Tensor, temperature: float) -> None:
        self.targets, self.dtype = targets_R1, raw_RV.dtype
        logits = rule.apply_(raw_RV, temperature)
        self.slope = rule.slope(logits, temperature)
        self.all_logprobs = torch.log_softmax(logits, -1, out=logits) if logits.is_cpu else logits.log_softmax(-1)
        self.logprobs_R = self.all_logprobs.gather(-1, targets_R1)[:, 0]

    def gradient_(self, pull_R1: Tensor) -> Tensor:
        """d logprob / d logits is onehot(target) - probabilities."""
        pull = pull_R1 * self.slope if isinstance(self.slope, float) else pull_R1
        gradient = self.all_logprobs.exp_().mul_(-pull).scatter_add_(-1, self.targets, pull)
        return (gradient if isinstance(self.slope, float) else gradient.mul_(self.slope)).to(self.dtype)


class _Fused:
    """No float32 copy of the logits is made."""

    def __init__(self, rule: LogitRule, raw_RV: Tensor, targets_R1: Tensor, temperature: float) -> None:
        self.raw, self.targets, self.scale = raw_RV, targets_R1, rule.scale / temperature
        self.tops, masses = fused_ops.block_masses(raw_RV, self.scale)
        self.logsums = masses.sum(-1, keepdim=True).log()
        self.logprobs_R = ((raw_RV.gather(-1, targets_R1).float() - self.tops) * self.scale - self.logsums)[:, 0]

    def gradient_(self, pull_R1: Tensor) -> Tensor:
        return fused_ops.logit_gradient_(self.raw, self.scale, self.tops, self.logsums, pull_R1, self.targets)


def fused(rule: LogitRule, dtype: torch.dtype) -> LogitRule:
    """The same rule with the CPU's kernel, once that has agreed with it."""
    require_kernels(dtype)
    if rule.softcap is not None:
        raise NotApplicable("it has no soft cap")
    raw = (10 / rule.scale * torch.randn(3, 300, generator=torch.Generator().manual_seed(0))).to(dtype)
    targets, pull = torch.tensor([[0], [299], [raw[2].argmax()]]), torch.tensor([[1.0], [-2.0], [3.0]])
    ours, plain = (kind(rule, raw.clone(), targets, 0.7) for kind in (_Fused, _Plain))
    require_close(ours.logprobs_R, plain.logprobs_R, "its output")
    require_close(ours.gradient_(pull), plain.gradient_(pull), "its gradient")
    return replace(rule, has_kernel=True)
