"""Choosing, by trial, the kernel with which each layer attends to its pages."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import torch

from aapo.kernels.attention.flash import require_flash
from aapo.kernels.attention.interface import AttentionShape
from aapo.kernels.cpu import paged_attention
from aapo.kernels.self_test import SelfTestResult, require_close, try_fast_path
from aapo.sampling.native import flash_decode
from aapo.sampling.native.kv_cache import Decode, KVCache, PagedKernel


@dataclass
class PagedKernels:
    page: int = paged_attention.PAGE
    layers: dict[int, PagedKernel] = field(default_factory=dict)  # the others attend plainly
    outcomes: list[SelfTestResult] = field(default_factory=list)


def choose_kernels(layers: Mapping[int, AttentionShape], device: torch.device, dtype: torch.dtype) -> PagedKernels:
    chosen = PagedKernels()

    def adopt(heads: AttentionShape) -> None:
        if device.type == "cpu":
            kernel, page = cpu_kernel(heads, dtype), paged_attention.PAGE
        else:
            require_flash(heads, device, dtype)
            kernel, page = flash_decode.flash_kernel(), flash_decode.PAGE
        _compare(kernel, heads.shortened(9), page, device, dtype)
        chosen.page = page
        chosen.layers |= {layer: kernel for layer in layers if layers[layer] == heads}

    for heads in dict.fromkeys(layers.values()):
        chosen.outcomes.append(
            try_fast_path("paged-attention", partial(adopt, heads), "Sampling attends without its kernel")
        )
    return chosen


def cpu_kernel(heads: AttentionShape, dtype: torch.dtype) -> PagedKernel:
    attend = paged_attention.CpuPagedAttention(heads, dtype)
    return lambda batch, layer, *inputs: attend(batch.table_RW, batch.positions_R, batch.cache.layers[layer], *inputs)


def _compare(kernel: PagedKernel, heads: AttentionShape, page: int, device: torch.device, dtype: torch.dtype) -> None:
    """Rows of unlike lengths, with pages out of order, one page shared, and two tokens of one sequence."""
    table = torch.tensor([[5, 2, 6], [5, 2, 6], [5, 1, 0], [3, 0, 0], [4, 0, 0]], dtype=torch.int32).to(device)
    positions = torch.tensor([2 * page + 5, 2 * page + 4, page, page - 1, 0]).to(device)
    outputs = []
    for kernels in ({0: kernel}, {0: Decode.attend_plainly}):
        cache = KVCache({0: heads}, page, device, dtype)
        cache.grow(7)
        _, keys, values = heads.example(7 * page, device, dtype, outliers=True)
        cache.store(0, torch.arange(7 * page, device=device), keys, values)
        query, key, value = heads.example(len(table), device, dtype, outliers=True)
        outputs.append(Decode(cache, table, positions, kernels).attend(0, query, key, value, heads.scoring))
    for ours, plain in zip(*outputs, strict=True):
        require_close(ours, plain, "its output")
