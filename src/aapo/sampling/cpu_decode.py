"""Building and calling cpu_decode.c.

A row's attention is a product of a few query heads with its keys, which is too small for torch's CPU kernels.
"""

from pathlib import Path

import torch
from torch import Tensor

from aapo.models.attention import Heads, Scoring
from aapo.models.c_library import kernel
from aapo.models.cpu_flash import require_cpu_kernel
from aapo.sampling.kv_cache import Decode, PagedKernel

PAGE = 32


def cpu_kernel(heads: Heads, dtype: torch.dtype) -> PagedKernel:
    require_cpu_kernel(heads, dtype)
    shape = {"HEADS": heads.keys, "REPEATS": heads.queries // heads.keys, "SIZE": heads.size}
    constants = {"BFLOAT16": int(dtype == torch.bfloat16), "PAGE": PAGE, **shape}
    compiled = kernel(Path(__file__).with_suffix(".c"), "attend", (5, 1, 8), **constants)

    def attend(rows: Decode, layer: int, query: Tensor, key: Tensor, value: Tensor, scoring: Scoring) -> Tensor:
        keys, values = rows.cache.layers[layer]
        # The values' rows may lie apart, as they do in a joined projection's output.
        value = (value if value[0].is_contiguous() else value.contiguous()).to(dtype)
        states = [query.to(dtype).contiguous(), key.to(dtype).contiguous(), value]
        output = torch.empty(query.shape, dtype=dtype)
        pointers = (one.data_ptr() for one in (rows.table_RW, rows.positions_R, *states, keys, values, output))
        compiled(*rows.table_RW.shape, keys.shape[1], scoring.window or 0, value.stride(0), scoring.scale, *pointers)
        return output.to(query.dtype)

    return attend
