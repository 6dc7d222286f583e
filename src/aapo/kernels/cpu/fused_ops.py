"""The binding of fused_ops.c. Written in torch's operations, each of these takes five to ten passes over memory."""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from aapo.kernels.cpu.build import DTYPES, kernel

LOGITS_PER_BLOCK = 128  # `block_exp_sums` returns a sum for each block of this many logits.
_ROWS_PER_PARTIAL_SUM = 64
# Each C function takes this many integers, floats and addresses.
_SIGNATURES = {
    "rms_norm": (2, 1, 4),
    "rms_norm_backward": (3, 0, 6),
    "apply_rotary": (5, 0, 4),
    "block_exp_sums": (3, 1, 3),
    "logit_gradient": (2, 1, 5),
}


def supports(first: Tensor, *others: Tensor) -> bool:
    """Return whether the kernels can take these tensors: on a CPU, not empty, and all float32 or all bfloat16."""
    is_supported = first.is_cpu and first.dtype in DTYPES and first.numel() > 0
    return is_supported and all(tensor.dtype == first.dtype for tensor in others)


def rms_norm(hidden: Tensor, weight: Tensor, epsilon: float) -> Tensor:
    """Return `hidden` divided by its root mean square over the last axis, and multiplied by `weight`."""
    if torch.is_grad_enabled():
        return _RmsNorm.apply(hidden.contiguous(), weight.contiguous(), epsilon)
    return _rms_norm_forward(hidden.contiguous(), weight.contiguous(), epsilon, None)


def _rms_norm_forward(hidden: Tensor, weight: Tensor, epsilon: float, inverse_rms: Tensor | None) -> Tensor:
    """Return the norm's output, and fill in `inverse_rms` for the backward pass if it is given."""
    output = torch.empty_like(hidden)
    addresses = _addresses(hidden, weight, output, inverse_rms)
    _load_kernel("rms_norm", hidden.dtype)(*_matrix_shape(hidden), epsilon, *addresses)
    return output


class _RmsNorm(torch.autograd.Function):
    """The RMS norm over the last axis and its gradient, computed by the C kernels."""

    @staticmethod
    def forward(ctx: Any, hidden: Tensor, weight: Tensor, epsilon: float) -> Tensor:
        inverse_rms = torch.empty(hidden.shape[:-1], dtype=torch.float32)
        output = _rms_norm_forward(hidden, weight, epsilon, inverse_rms)
        ctx.save_for_backward(hidden, weight, inverse_rms)
        return output

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor, Tensor, None]:
        hidden, weight, inverse_rms = ctx.saved_tensors
        grad_output = grad_output.contiguous()
        rows, size = _matrix_shape(hidden)
        grad_hidden = torch.empty_like(hidden)
        partial_grad_weight = inverse_rms.new_zeros(math.ceil(rows / _ROWS_PER_PARTIAL_SUM), size)
        addresses = _addresses(grad_output, hidden, weight, inverse_rms, grad_hidden, partial_grad_weight)
        _load_kernel("rms_norm_backward", hidden.dtype)(rows, size, _ROWS_PER_PARTIAL_SUM, *addresses)
        return grad_hidden, partial_grad_weight.sum(0).to(weight.dtype), None


def rotate(states: Tensor, cos: Tensor, sin: Tensor, backward: bool = False) -> Tensor:
    """Apply rotary positions to queries or keys of shape [1, H, T, D]. `cos` and `sin` must be contiguous.

    With `backward`, it applies the transposed rotation, which gives the gradient.
    """
    _, num_heads, num_tokens, head_dim = states.shape
    _, head_stride, token_stride, feature_stride = states.stride()
    width = num_heads * head_dim
    # The kernel needs all heads of a token side by side in memory, and writes its output that way.
    if feature_stride != 1 or head_stride != head_dim or token_stride < width:
        states = states.transpose(1, 2).contiguous()
        token_stride = width
    output = states.new_empty_strided((1, num_heads, num_tokens, head_dim), (num_tokens * width, head_dim, width, 1))
    addresses = _addresses(states, cos, sin, output)
    _load_kernel("apply_rotary", states.dtype)(num_tokens, width, token_stride, head_dim // 2, backward, *addresses)
    return output


def block_exp_sums(raw_RV: Tensor, scale: float) -> tuple[Tensor, Tensor]:
    """Return each row's largest raw logit, and for each block of its logits the sum of exp((raw - largest) * scale)."""
    raw_RV = raw_RV.contiguous()
    rows, vocab_size = raw_RV.shape
    maxima = torch.empty(rows, 1, dtype=torch.float32)
    sums = torch.empty(rows, math.ceil(vocab_size / LOGITS_PER_BLOCK), dtype=torch.float32)
    _load_kernel("block_exp_sums", raw_RV.dtype)(
        rows, vocab_size, LOGITS_PER_BLOCK, scale, *_addresses(raw_RV, maxima, sums)
    )
    return maxima, sums


def logit_gradient_(
    raw_RV: Tensor, scale: float, maxima_R1: Tensor, log_sums_R1: Tensor, grad_logprobs_R1: Tensor, targets_R1: Tensor
) -> Tensor:
    """Return the gradient of the raw logits, given that of the targets' log-probabilities. It overwrites `raw_RV`.

    `maxima_R1` comes from `block_exp_sums`, and `log_sums_R1` is the logarithm of the total of each row's sums.
    """
    per_row = [tensor.contiguous() for tensor in (maxima_R1, log_sums_R1, grad_logprobs_R1.float(), targets_R1)]
    raw_RV = raw_RV.contiguous()
    _load_kernel("logit_gradient", raw_RV.dtype)(*raw_RV.shape, scale, *_addresses(*per_row, raw_RV))
    return raw_RV


@cache
def _load_kernel(name: str, dtype: torch.dtype) -> Callable[..., None]:
    """Return the named function of fused_ops.c, compiled for this dtype."""
    return kernel(Path(__file__).with_suffix(".c"), name, _SIGNATURES[name], BFLOAT16=int(dtype == torch.bfloat16))


def _addresses(*tensors: Tensor | None) -> list[int | None]:
    """Return the tensors' addresses, where None is a null pointer. The caller must keep the tensors alive."""
    return [None if tensor is None else tensor.data_ptr() for tensor in tensors]


def _matrix_shape(states: Tensor) -> tuple[int, int]:
    """Return the number of rows and of columns, with all axes but the last counted as rows."""
    return states.numel() // states.shape[-1], states.shape[-1]
