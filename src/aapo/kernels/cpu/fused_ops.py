"""Calling fused_ops.c. In torch's operations each of these takes five to ten passes over memory."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from aapo.kernels.cpu.build import DTYPES, kernel

BLOCK = 128  # logits
_RUN = 64  # rows
_SIGNATURES = {
    "norm": (2, 1, 4),
    "norm_backward": (3, 0, 6),
    "gate": (4, 0, 3),
    "gate_backward": (2, 0, 5),
    "rotate": (5, 0, 4),
    "masses": (3, 1, 3),
    "logit_gradient": (2, 1, 5),
}


def takes(first: Tensor, *others: Tensor) -> bool:
    is_served = first.is_cpu and first.dtype in DTYPES and first.numel() > 0
    return is_served and all(one.dtype == first.dtype for one in others)


@cache
def _kernel(name: str, dtype: torch.dtype) -> Callable[..., None]:
    return kernel(Path(__file__).with_suffix(".c"), name, _SIGNATURES[name], BFLOAT16=int(dtype == torch.bfloat16))


def _addresses(*tensors: Tensor) -> list[int]:
    return [one.data_ptr() for one in tensors]


def _rows(states: Tensor) -> tuple[int, int]:
    return states.numel() // states.shape[-1], states.shape[-1]


def _evenly_spaced(states: Tensor) -> tuple[Tensor, int]:
    """With the distance between its rows. A part of a joined projection's output needs no copy."""
    if states.ndim == 3 and len(states) == 1 and states.stride(2) == 1 and states.stride(1) >= states.shape[2]:
        return states, states.stride(1)
    return states.contiguous(), states.shape[-1]


def rms_norm(hidden: Tensor, weight: Tensor, epsilon: float) -> Tensor:
    if torch.is_grad_enabled():
        return _Norm.apply(hidden.contiguous(), weight.contiguous(), epsilon)
    return _norm(hidden.contiguous(), weight.contiguous(), epsilon, None)


def _norm(hidden: Tensor, weight: Tensor, epsilon: float, scales: int | None) -> Tensor:
    output = torch.empty_like(hidden)
    _kernel("norm", hidden.dtype)(*_rows(hidden), epsilon, *_addresses(hidden, weight, output), scales)
    return output


class _Norm(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, hidden: Tensor, weight: Tensor, epsilon: float) -> Tensor:
        scales = torch.empty(hidden.shape[:-1], dtype=torch.float32)
        output = _norm(hidden, weight, epsilon, scales.data_ptr())
        ctx.save_for_backward(hidden, weight, scales)
        return output

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, Tensor, None]:
        (hidden, weight, scales), pull = ctx.saved_tensors, pull.contiguous()
        rows, size = _rows(hidden)
        of_hidden, of_weight = torch.empty_like(hidden), scales.new_zeros(-(-rows // _RUN), size)
        addresses = _addresses(pull, hidden, weight, scales, of_hidden, of_weight)
        _kernel("norm_backward", hidden.dtype)(rows, size, _RUN, *addresses)
        return of_hidden, of_weight.sum(0).to(weight.dtype), None


def gated(gate: Tensor, up: Tensor) -> Tensor:
    """silu(gate) * up."""
    return _Gate.apply(gate.contiguous(), up.contiguous()) if torch.is_grad_enabled() else _gate(gate, up)


def _gate(gate: Tensor, up: Tensor) -> Tensor:
    (gate, gate_stride), (up, up_stride) = _evenly_spaced(gate), _evenly_spaced(up)
    output = gate.new_empty(gate.shape)
    _kernel("gate", gate.dtype)(*_rows(gate), gate_stride, up_stride, *_addresses(gate, up, output))
    return output


class _Gate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gate: Tensor, up: Tensor) -> Tensor:
        ctx.save_for_backward(gate, up)
        return _gate(gate, up)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, Tensor]:
        (gate, up), pull = ctx.saved_tensors, pull.contiguous()
        gradients = torch.empty_like(gate), torch.empty_like(up)
        _kernel("gate_backward", gate.dtype)(*_rows(gate), *_addresses(pull, gate, up, *gradients))
        return gradients


def rotated(states_1HTD: Tensor, cos_1TD: Tensor, sin_1TD: Tensor) -> Tensor:
    turn = _Rotate.apply if torch.is_grad_enabled() else _rotate
    return turn(states_1HTD, cos_1TD.contiguous(), sin_1TD.contiguous())


def _rotate(states: Tensor, cos: Tensor, sin: Tensor, backwards: bool = False) -> Tensor:
    (_, heads, tokens, size), (_, between_heads, stride, step) = states.shape, states.stride()
    if step != 1 or between_heads != size or stride < heads * size:
        states, stride = states.transpose(1, 2).contiguous(), heads * size
    output = states.new_empty_strided((1, heads, tokens, size), (tokens * heads * size, size, heads * size, 1))
    addresses = _addresses(states, cos, sin, output)
    _kernel("rotate", states.dtype)(tokens, heads * size, stride, size // 2, backwards, *addresses)
    return output


class _Rotate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, states: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        ctx.save_for_backward(cos, sin)
        return _rotate(states, cos, sin)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, None, None]:
        cos, sin = ctx.saved_tensors
        return _rotate(pull, cos, sin, backwards=True), None, None


def block_masses(raw_RV: Tensor, scale: float) -> tuple[Tensor, Tensor]:
    """The largest in each row, and each block's sum of exp((raw - that) * scale)."""
    raw_RV, (rows, size) = raw_RV.contiguous(), raw_RV.shape
    tops, masses = (torch.empty(rows, width, dtype=torch.float32) for width in (1, -(-size // BLOCK)))
    _kernel("masses", raw_RV.dtype)(rows, size, BLOCK, scale, *_addresses(raw_RV, tops, masses))
    return tops, masses


def logit_gradient_(
    raw_RV: Tensor, scale: float, tops: Tensor, logsums: Tensor, pulls: Tensor, targets: Tensor
) -> Tensor:
    """Of the sum of pull * the target's log-probability. The others have a value for each row. Overwrites `raw`."""
    inputs = [one.contiguous() for one in (tops, logsums, pulls.float(), targets, raw_RV)]
    _kernel("logit_gradient", raw_RV.dtype)(*raw_RV.shape, scale, *_addresses(*inputs))
    return inputs[-1]
