"""Attention over a packed row in one call of torch's flash kernel for CUDA."""

import inspect
from itertools import accumulate
from typing import Any

import numpy
import torch
from torch import Tensor
from torch.nn.attention.varlen import varlen_attn

from aapo.devices.profiles import device_profile
from aapo.kernels.attention.types import AttentionParams, AttentionShape, Span
from aapo.kernels.self_test import NotApplicable

_MAX_HEAD_DIM = 256
# The kernel has always taken fewer key heads than query heads. After torch 2.11, a caller has to ask for that.
_GQA_KWARGS: dict[str, Any] = {"enable_gqa": True} if "enable_gqa" in inspect.signature(varlen_attn).parameters else {}


def require_flash(shape: AttentionShape, device: torch.device, dtype: torch.dtype) -> None:
    """Raise `NotApplicable` unless torch's flash kernel supports this layer, device and dtype."""
    if not device_profile(device).has_cuda_kernels:
        raise NotApplicable("it needs CUDA")
    if device.type == "cuda" and torch.cuda.get_device_capability(device) < (8, 0):
        raise NotApplicable("it needs an Ampere GPU or a newer one")
    if dtype == torch.float32:
        raise NotApplicable("it needs bfloat16 or float16")
    if not shape.is_softmax:
        raise NotApplicable("it does not support a soft cap or sinks")
    if shape.head_dim != shape.value_head_dim or shape.head_dim % 8 or shape.head_dim > _MAX_HEAD_DIM:
        raise NotApplicable(f"it does not take heads of size {shape.head_dim} and {shape.value_head_dim}")


class FlashAttention:
    """Computes attention over one packed row on CUDA, in one call of torch's `varlen_attn`.

    Each prompt and each completion is one sequence, whose keys are those of the shared prefix, of its prompt and of
    itself. The kernel aligns a sequence's queries with the last of its keys, which yields the right causal mask.
    """

    def __init__(self, spans: list[Span], device: torch.device) -> None:
        key_indices = []
        for span in spans:
            prompt_keys = numpy.r_[: span.prefix_length, span.prompt]
            key_indices.append(prompt_keys)
            key_indices += [numpy.r_[prompt_keys, completion] for completion in span.completions]
        query_lengths = [block.stop - block.start for span in spans for block in span.blocks]
        key_lengths = [len(indices) for indices in key_indices]
        self.max_seqlen_q, self.max_seqlen_k = max(query_lengths), max(key_lengths)
        self.cu_seqlens_q, self.cu_seqlens_k = (
            torch.tensor([0, *accumulate(lengths)], dtype=torch.int32).to(device)
            for lengths in (query_lengths, key_lengths)
        )
        shares_keys = query_lengths != key_lengths
        self.key_indices = torch.from_numpy(numpy.concatenate(key_indices)).to(device) if shares_keys else None

    def __call__(self, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, params: AttentionParams) -> Tensor:
        if self.key_indices is not None:
            key_TKD, value_TKD = key_TKD.index_select(0, self.key_indices), value_TKD.index_select(0, self.key_indices)
        output = varlen_attn(
            _with_aligned_heads(query_THD),
            _with_aligned_heads(key_TKD),
            _with_aligned_heads(value_TKD),
            self.cu_seqlens_q,
            self.cu_seqlens_k,
            self.max_seqlen_q,
            self.max_seqlen_k,
            scale=params.scale,
            window_size=(params.window - 1 if params.window else -1, 0),  # This is the reach to the left and right.
            **_GQA_KWARGS,
        )
        assert isinstance(output, Tensor)
        return output


def _with_aligned_heads(states: Tensor) -> Tensor:
    """Return `states`, copied if its heads are not contiguous and aligned to 16 bytes.

    The kernel reads 16 bytes at a time, and does not check their alignment.
    """
    is_aligned = not any(step % 8 for step in (states.storage_offset(), *states.stride()[:-1]))
    return states if states.stride(-1) == 1 and is_aligned else states.clone(memory_format=torch.contiguous_format)
