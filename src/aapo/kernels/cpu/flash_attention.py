"""The binding of flash_attention.c, which computes attention over a packed row, and its gradient, on a CPU.

torch's CPU kernel needs a call for each block of a packed row, and a float32 copy of everything for its gradient.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from aapo.kernels.attention.types import AttentionParams, AttentionShape, Span
from aapo.kernels.cpu.build import kernel, require_kernels
from aapo.kernels.self_test import NotApplicable

# Each C function takes this many integers, floats and addresses.
_SIGNATURES = {"forward": (2, 1, 7), "backward": (3, 1, 11)}
_MAX_HEAD_DIM = 512  # A tile has to fit on a thread's stack.
_MAX_SPLITS = 8


def require_cpu_attention(shape: AttentionShape, dtype: torch.dtype) -> None:
    """Raise `NotApplicable` unless the C kernels for attention, flash and paged alike, support this layer and dtype."""
    if not shape.is_softmax:
        raise NotApplicable("it does not support a soft cap or sinks")
    if shape.head_dim != shape.value_head_dim or shape.head_dim % 16 or shape.head_dim > _MAX_HEAD_DIM:
        raise NotApplicable(f"it does not take heads of size {shape.head_dim} and {shape.value_head_dim}")
    require_kernels(dtype)


class CpuFlashAttention:
    """Computes attention over one packed row with the C kernel."""

    def __init__(self, spans: list[Span], positions_T: Tensor) -> None:
        self.positions_T = positions_T.int()
        # This is the whole mask: token j is seen by the tokens from j up to, but not including, ends[j].
        self.ends_T = torch.empty_like(positions_T, dtype=torch.int32)
        for span in spans:
            self.ends_T[span.prompt] = span.blocks[-1].stop
            for completion in span.completions:
                self.ends_T[completion] = completion.stop
        self.ends_T[: spans[-1].prefix_length] = len(positions_T)

    def __call__(self, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, params: AttentionParams) -> Tensor:
        states = (tensor.contiguous() for tensor in (query_THD, key_TKD, value_TKD))
        window = min(params.window or len(query_THD), len(query_THD))
        return _FlashAttentionFunction.apply(self.ends_T, self.positions_T, *states, window, params.scale)


class _FlashAttentionFunction(torch.autograd.Function):
    """Attention over a packed row and its gradient, computed by the C kernel.

    `ends` is the mask: token j is seen by the tokens from j up to, but not including, `ends[j]`. Of those, only the
    ones whose position is less than `window` after its own see it.
    """

    @staticmethod
    def forward(
        ctx: Any, ends: Tensor, positions: Tensor, query: Tensor, key: Tensor, value: Tensor, window: int, scale: float
    ) -> Tensor:
        output = torch.empty_like(query)
        logsumexp = torch.empty(query.shape[:2], dtype=torch.float32)
        tensors = ends, positions, query, key, value, output, logsumexp
        _load_kernel("forward", query, key)(len(query), window, scale, *(tensor.data_ptr() for tensor in tensors))
        ctx.save_for_backward(*tensors)
        ctx.window, ctx.scale = window, scale
        return output

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        query, key = saved[2:4]
        # Each key-value head's work is split so that all threads get equal shares.
        threads = torch.get_num_threads()
        splits = min(threads // math.gcd(threads, key.shape[1]), _MAX_SPLITS)
        grad_query = torch.empty_like(query)
        partial_grads = torch.zeros(2, splits, *key.shape, dtype=torch.float32)
        tensors = *saved, grad_output.contiguous(), grad_query, *partial_grads
        addresses = (tensor.data_ptr() for tensor in tensors)
        _load_kernel("backward", query, key)(len(query), ctx.window, splits, ctx.scale, *addresses)
        grad_key, grad_value = partial_grads.sum(1).to(key.dtype)
        return None, None, grad_query, grad_key, grad_value, None, None


def _load_kernel(name: str, query_THD: Tensor, key_TKD: Tensor) -> Callable[..., None]:
    """Return a function of flash_attention.c, compiled for the dtype and the heads of these tensors."""
    _, num_heads, head_dim = query_THD.shape
    num_kv_heads = key_TKD.shape[1]
    return kernel(
        Path(__file__).with_suffix(".c"),
        name,
        _SIGNATURES[name],
        BFLOAT16=int(query_THD.dtype == torch.bfloat16),
        KV_HEADS=num_kv_heads,
        QUERIES_PER_KV=num_heads // num_kv_heads,
        HEAD_DIM=head_dim,
    )
