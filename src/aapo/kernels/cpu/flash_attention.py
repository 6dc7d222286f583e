"""Building and calling flash_attention.c.

torch's CPU kernel needs a call for each block of a packed row, and a float32 copy of everything for its gradient.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from aapo.kernels.attention.interface import AttentionParams, AttentionShape
from aapo.kernels.attention.spans import Span
from aapo.kernels.cpu.build import kernel, require_kernels
from aapo.kernels.self_test import NotApplicable

_SIGNATURES = {"forward": (2, 1, 7), "backward": (3, 1, 11)}
_LARGEST_HEAD = 512  # a tile is held on a thread's stack
_MOST_PARTS = 8


def require_cpu_kernel(heads: AttentionShape, dtype: torch.dtype) -> None:
    """Both attention kernels in C have these conditions."""
    if not heads.is_softmax:
        raise NotApplicable("it has no soft cap or sinks")
    if heads.size != heads.value_size or heads.size % 16 or heads.size > _LARGEST_HEAD:
        raise NotApplicable(f"it does not take heads of size {heads.size} and {heads.value_size}")
    require_kernels(dtype)


class CpuFlash:
    def __init__(self, spans: list[Span], positions_T: Tensor) -> None:
        """A token is seen from itself up to its end: the row's for the stem, and its group's for a prompt."""
        self.positions_T, self.ends_T = positions_T.int(), torch.empty_like(positions_T, dtype=torch.int32)
        for span in spans:
            self.ends_T[span.prompt] = span.blocks[-1].stop
            for completion in span.completions:
                self.ends_T[completion] = completion.stop
        self.ends_T[: spans[-1].stem] = len(positions_T)

    def __call__(self, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, scoring: AttentionParams) -> Tensor:
        states = (one.contiguous() for one in (query_THD, key_TKD, value_TKD))
        window = min(scoring.window or len(query_THD), len(query_THD))
        return _Attention.apply(self.ends_T, self.positions_T, *states, window, scoring.scale)


def _kernel(name: str, query_THD: Tensor, key_TKD: Tensor) -> Callable[..., None]:
    (_, queries, size), keys = query_THD.shape, key_TKD.shape[1]
    constants = {"HEADS": keys, "REPEATS": queries // keys, "SIZE": size}
    source = Path(__file__).with_suffix(".c")
    return kernel(source, name, _SIGNATURES[name], BFLOAT16=int(query_THD.dtype == torch.bfloat16), **constants)


class _Attention(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, ends: Tensor, positions: Tensor, query: Tensor, key: Tensor, value: Tensor, window: int, scale: float
    ) -> Tensor:
        output, logsums = torch.empty_like(query), torch.empty(query.shape[:2], dtype=torch.float32)
        tensors = ends, positions, query, key, value, output, logsums
        _kernel("forward", query, key)(len(query), window, scale, *(one.data_ptr() for one in tensors))
        ctx.save_for_backward(*tensors)
        ctx.window, ctx.scale = window, scale
        return output

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor | None, ...]:
        saved, threads = ctx.saved_tensors, torch.get_num_threads()
        query, key = saved[2:4]
        parts = min(threads // math.gcd(threads, key.shape[1]), _MOST_PARTS)  # so that all threads have equal shares
        of_query, shares = torch.empty_like(query), torch.zeros(2, parts, *key.shape, dtype=torch.float32)
        tensors = *saved, pull.contiguous(), of_query, *shares
        _kernel("backward", query, key)(len(query), ctx.window, parts, ctx.scale, *(one.data_ptr() for one in tensors))
        return None, None, of_query, *shares.sum(1).to(key.dtype), None, None
