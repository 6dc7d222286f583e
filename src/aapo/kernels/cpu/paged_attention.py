"""The binding of paged_attention.c, which attends for one new token of each sequence.

That is a product of a few query heads with their keys, which is too small for torch's CPU kernels to be fast.
"""

from pathlib import Path

import torch
from torch import Tensor

from aapo.kernels.attention.interface import AttentionParams, AttentionShape
from aapo.kernels.cpu.build import kernel
from aapo.kernels.cpu.flash_attention import require_cpu_kernel

PAGE = 32


class CpuPagedAttention:
    def __init__(self, heads: AttentionShape, dtype: torch.dtype) -> None:
        require_cpu_kernel(heads, dtype)
        shape = {"HEADS": heads.keys, "REPEATS": heads.queries // heads.keys, "SIZE": heads.size}
        constants = {"BFLOAT16": int(dtype == torch.bfloat16), "PAGE": PAGE, **shape}
        self.dtype, self._attend = dtype, kernel(Path(__file__).with_suffix(".c"), "attend", (5, 1, 8), **constants)

    def __call__(
        self,
        table_RW: Tensor,
        positions_R: Tensor,
        cache: tuple[Tensor, Tensor],
        query: Tensor,
        key: Tensor,
        value: Tensor,
        scoring: AttentionParams,
    ) -> Tensor:
        """Write the new keys and values into one layer's `cache`, and attend to each sequence's pages in it."""
        keys, values = cache
        # The values' rows may lie apart, as they do in a fused projection's output.
        value = (value if value[0].is_contiguous() else value.contiguous()).to(self.dtype)
        states = [query.to(self.dtype).contiguous(), key.to(self.dtype).contiguous(), value]
        output = torch.empty(query.shape, dtype=self.dtype)
        pointers = (one.data_ptr() for one in (table_RW, positions_R, *states, keys, values, output))
        self._attend(*table_RW.shape, keys.shape[1], scoring.window or 0, value.stride(0), scoring.scale, *pointers)
        return output.to(query.dtype)
