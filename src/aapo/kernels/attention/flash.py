"""Attention over a packed row in one call of torch's flash kernel for CUDA."""

import inspect
from itertools import accumulate
from typing import Any

import numpy
import torch
from torch import Tensor
from torch.nn.attention.varlen import varlen_attn

from aapo.devices.profiles import device_profile
from aapo.kernels.attention.interface import AttentionParams, AttentionShape
from aapo.kernels.attention.spans import Span
from aapo.kernels.self_test import NotApplicable

_LARGEST_HEAD = 256


def varlen_attn_takes(argument: str) -> bool:
    return argument in inspect.signature(varlen_attn).parameters


# The kernel has always taken fewer key heads than query heads. After torch 2.11, a caller has to ask for that.
GROUPED_QUERIES: dict[str, Any] = {"enable_gqa": True} if varlen_attn_takes("enable_gqa") else {}


def require_flash(heads: AttentionShape, device: torch.device, dtype: torch.dtype) -> None:
    """The kernel's own conditions."""
    if not device_profile(device).has_cuda_kernels:
        raise NotApplicable("it needs CUDA")
    if device.type == "cuda" and torch.cuda.get_device_capability(device) < (8, 0):
        raise NotApplicable("it needs an Ampere GPU or a newer one")
    if dtype == torch.float32:
        raise NotApplicable("it needs bfloat16 or float16")
    if not heads.is_softmax:
        raise NotApplicable("it has no soft cap or sinks")
    if heads.size != heads.value_size or heads.size % 8 or heads.size > _LARGEST_HEAD:
        raise NotApplicable(f"it does not take heads of size {heads.size} and {heads.value_size}")


class FlashAttention:
    """Each block is a sequence, and a completion's keys are its prompt's and then its own.

    The kernel lines a sequence's queries up with the last of its keys, which is just what that needs.
    """

    def __init__(self, spans: list[Span], device: torch.device) -> None:
        reads = [
            numpy.r_[: span.stem, span.prompt, block] for span in spans for block in [slice(0, 0), *span.completions]
        ]
        queries = [block.stop - block.start for span in spans for block in span.blocks]
        keys = list(map(len, reads))
        self.most_queries, self.most_keys = max(queries), max(keys)
        self.query_starts, self.key_starts = (
            torch.tensor([0, *accumulate(sizes)], dtype=torch.int32).to(device) for sizes in (queries, keys)
        )
        self.reads = torch.from_numpy(numpy.concatenate(reads)).to(device) if queries != keys else None

    def __call__(self, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, scoring: AttentionParams) -> Tensor:
        if self.reads is not None:
            key_TKD, value_TKD = key_TKD.index_select(0, self.reads), value_TKD.index_select(0, self.reads)
        output = varlen_attn(
            with_dense_heads(query_THD),
            with_dense_heads(key_TKD),
            with_dense_heads(value_TKD),
            self.query_starts,
            self.key_starts,
            self.most_queries,
            self.most_keys,
            scale=scoring.scale,
            window_size=window_size(scoring),
            **GROUPED_QUERIES,
        )
        assert isinstance(output, Tensor)
        return output


def window_size(scoring: AttentionParams) -> tuple[int, int]:
    """Keys to the left and right of a query's own; -1 is all."""
    return scoring.window - 1 if scoring.window else -1, 0


def with_dense_heads(states: Tensor) -> Tensor:
    """The kernel reads 16 bytes at a time, and does not check that they are aligned."""
    is_aligned = not any(step % 8 for step in (states.storage_offset(), *states.stride()[:-1]))
    return states if states.stride(-1) == 1 and is_aligned else states.clone(memory_format=torch.contiguous_format)
