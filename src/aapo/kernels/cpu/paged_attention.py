"""The binding of paged_attention.c, which computes attention for one new token of each sequence, on a CPU.

That is a product of a few query heads with their keys, which is too small for torch's CPU kernels to be fast.
"""

from pathlib import Path

import torch
from torch import Tensor

from aapo.kernels.attention.types import AttentionParams, AttentionShape
from aapo.kernels.cpu.build import kernel
from aapo.kernels.cpu.flash_attention import require_cpu_attention

PAGE_SIZE = 32  # A page of the KV cache holds this many tokens.


class CpuPagedAttention:
    """The C kernel, compiled for layers of one shape. Creating it raises `NotApplicable` if it cannot serve them."""

    def __init__(self, shape: AttentionShape, dtype: torch.dtype) -> None:
        require_cpu_attention(shape, dtype)
        self.dtype = dtype
        self._attend = kernel(
            Path(__file__).with_suffix(".c"),
            "attend",
            (5, 1, 8),
            BFLOAT16=int(dtype == torch.bfloat16),
            PAGE_SIZE=PAGE_SIZE,
            KV_HEADS=shape.num_kv_heads,
            QUERIES_PER_KV=shape.num_heads // shape.num_kv_heads,
            HEAD_DIM=shape.head_dim,
        )

    def __call__(
        self,
        page_table_RW: Tensor,
        positions_R: Tensor,
        cache: tuple[Tensor, Tensor],
        query: Tensor,
        key: Tensor,
        value: Tensor,
        params: AttentionParams,
    ) -> Tensor:
        """Write the new keys and values into one layer's `cache`, and return each row's attention over its pages.

        Each row has one new token, whose position in its sequence is in `positions_R`. `cache` holds the keys and the
        values, and `page_table_RW` lists each row's pages in them.
        """
        # The rows of `value` may lie apart, as they do in a fused projection's output, but each must be contiguous.
        if not value[0].is_contiguous():
            value = value.contiguous()
        value = value.to(self.dtype)
        states = [query.to(self.dtype).contiguous(), key.to(self.dtype).contiguous(), value]
        output = torch.empty(query.shape, dtype=self.dtype)
        addresses = (tensor.data_ptr() for tensor in (page_table_RW, positions_R, *states, *cache, output))
        num_pages = cache[0].shape[1]
        self._attend(*page_table_RW.shape, num_pages, params.window or 0, value.stride(0), params.scale, *addresses)
        return output.to(query.dtype)
