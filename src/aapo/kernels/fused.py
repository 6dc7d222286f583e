"""Chooses between the two implementations of the fused operations: C on a CPU, and Triton on a GPU."""

from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Protocol, cast

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from aapo.kernels.cpu.build import require_kernels
from aapo.kernels.self_test import NotApplicable


class FusedOps(Protocol):
    """The interface of the modules kernels/cpu/fused_ops.py and kernels/gpu/fused_ops.py."""

    def supports(self, first: Tensor, *others: Tensor) -> bool:
        """Return whether the kernels can take these tensors, which must be of one dtype."""

    def rotate(self, states: Tensor, cos: Tensor, sin: Tensor, backward: bool = False, /) -> Tensor:
        """Return queries or keys with rotary positions applied. With `backward`, apply the transposed rotation."""

    def block_exp_sums(self, raw: Tensor, scale: float, /) -> tuple[Tensor, Tensor]:
        """Return each row's largest logit, and for each block of the row the sum of exp((raw - largest) * scale)."""

    def logit_gradient_(
        self, raw: Tensor, scale: float, maxima: Tensor, log_sums: Tensor, grad_logprobs: Tensor, targets: Tensor, /
    ) -> Tensor:
        """Return the gradient of the raw logits, given that of the targets' log-probabilities. It overwrites `raw`.

        `maxima` comes from `block_exp_sums`, and `log_sums` is the logarithm of the total of each row's sums.
        """


@cache
def fused_ops(device_type: str) -> FusedOps:
    """Return the module of fused operations for a type of device: the C one for "cpu", and otherwise the Triton one.

    Call `require_fused_ops` first, to check that they can run there.
    """
    return cast(FusedOps, import_module(f"aapo.kernels.{'cpu' if device_type == 'cpu' else 'gpu'}.fused_ops"))


def require_fused_ops(device: torch.device, dtype: torch.dtype) -> None:
    """Raise unless the fused operations can be compiled for this device and dtype."""
    if device.type == "cpu":
        require_kernels(dtype)
    else:
        require_triton(device)


def require_triton(device: torch.device) -> None:
    """Raise `NotApplicable` for a device that Triton does not serve, and `NotImplementedError` if it is missing."""
    if device.type != "cuda":
        raise NotApplicable("it needs CUDA")
    if not find_spec("triton"):
        raise NotImplementedError("Triton is not installed (pip install triton)")


def apply_rotary(states_1HTD: Tensor, cos_1TD: Tensor, sin_1TD: Tensor, ops: FusedOps) -> Tensor:
    """Return queries or keys with rotary positions applied, as Llama does. `cos` and `sin` get no gradient."""
    arguments = states_1HTD, cos_1TD.contiguous(), sin_1TD.contiguous()
    return _Rotary.apply(*arguments, ops) if torch.is_grad_enabled() else ops.rotate(*arguments)


class _Rotary(torch.autograd.Function):
    """Applies rotary positions with a fused kernel, and gives a gradient only to `states`."""

    @staticmethod
    def forward(ctx: Any, states: Tensor, cos: Tensor, sin: Tensor, ops: FusedOps) -> Tensor:
        ctx.save_for_backward(cos, sin)
        ctx.ops = ops
        return ops.rotate(states, cos, sin)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor, None, None, None]:
        return ctx.ops.rotate(grad_output, *ctx.saved_tensors, True), None, None, None
