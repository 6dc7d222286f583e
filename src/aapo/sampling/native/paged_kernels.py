"""Choosing each layer's paged-attention kernel, by testing it against plain attention."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import cycle, islice

import torch
from torch import Tensor

from aapo.kernels.attention.flash import require_flash
from aapo.kernels.attention.types import AttentionShape
from aapo.kernels.cpu import paged_attention
from aapo.kernels.fused import require_triton
from aapo.kernels.self_test import SelfTestResult, build_fast_path, require_close
from aapo.sampling.native.kv_cache import DecodeBatch, KVCache, PagedKernel

_LONG_ROW_BLOCKS = 70  # A kernel that splits so long a row still has to add up several blocks in each part.


@dataclass
class PagedKernels:
    """The kernels that passed their self-tests, and the block size that they need."""

    block_size: int = paged_attention.PAGE_SIZE
    layers: dict[int, PagedKernel] = field(default_factory=dict)  # Any other layer attends in plain torch.
    self_tests: list[SelfTestResult] = field(default_factory=list)


def choose_paged_kernels(
    layers: Mapping[int, AttentionShape], device: torch.device, dtype: torch.dtype
) -> PagedKernels:
    """Test the device's kernel once for each shape of attention, and assign it to the layers for which it is right."""
    chosen = PagedKernels()
    for shape in dict.fromkeys(layers.values()):
        build = partial(_load_tested_kernel, shape, device, dtype)
        built, result = build_fast_path("paged-attention", build, "Sampling attends without its kernel")
        chosen.self_tests.append(result)
        if built:
            kernel, chosen.block_size = built
            chosen.layers |= {layer: kernel for layer in layers if layers[layer] == shape}
    return chosen


def _load_tested_kernel(shape: AttentionShape, device: torch.device, dtype: torch.dtype) -> tuple[PagedKernel, int]:
    """Return the device's kernel for this shape, and its block size. Raise if it differs from plain attention."""
    if device.type == "cpu":
        kernel, block_size = make_cpu_kernel(shape, dtype), paged_attention.PAGE_SIZE
    else:
        require_flash(shape, device, dtype)
        kernel, block_size = _load_gpu_kernel(device)
    # A narrow window shows a mistake at its edge, and a wide one spans many blocks.
    for windowed in {shape.with_max_window(9), shape.with_max_window(_LONG_ROW_BLOCKS * block_size * 2 // 3)}:
        _check_kernel(kernel, windowed, block_size, device, dtype)
    return kernel, block_size


def make_cpu_kernel(shape: AttentionShape, dtype: torch.dtype) -> PagedKernel:
    """Compile the C kernel for this shape of attention, and wrap it as a `PagedKernel`."""
    return _as_paged_kernel(paged_attention.CpuPagedAttention(shape, dtype))


def _load_gpu_kernel(device: torch.device) -> tuple[PagedKernel, int]:
    """Return the Triton kernel and its block size."""
    require_triton(device)
    from aapo.kernels.gpu.paged_attention import PAGE_SIZE, attend

    return _as_paged_kernel(attend), PAGE_SIZE


def _as_paged_kernel(attend: Callable[..., Tensor]) -> PagedKernel:
    """Wrap a function that takes block tables, positions and one layer's cache tensors as a `PagedKernel`."""
    return lambda batch, layer, *args: attend(
        batch.block_tables_RW, batch.positions_R, batch.cache.layers[layer], *args
    )


def _check_kernel(
    kernel: PagedKernel, shape: AttentionShape, block_size: int, device: torch.device, dtype: torch.dtype
) -> None:
    """Raise if the kernel's output differs from that of plain attention."""
    # The rows differ in length, their blocks are out of order, one block is shared, and two rows are of one sequence.
    rows = [[5, 2, 6], [5, 2, 6], [5, 1], [3], [4], [*islice(cycle([5, 2, 0]), _LONG_ROW_BLOCKS - 1), 7]]
    last_offsets = [5, 4, 0, block_size - 1, 0, 3]
    padded_rows = [row + [0] * (_LONG_ROW_BLOCKS - len(row)) for row in rows]
    last_positions = [(len(row) - 1) * block_size + offset for row, offset in zip(rows, last_offsets, strict=True)]
    block_tables = torch.tensor(padded_rows, dtype=torch.int32).to(device)
    positions = torch.tensor(last_positions).to(device)
    num_blocks = 8

    def attend_with(attend: PagedKernel) -> Tensor:
        cache = KVCache({0: shape}, block_size, device, dtype)
        cache.grow(num_blocks)
        _, keys, values = shape.random_inputs(num_blocks * block_size, device, dtype, outliers=True)
        cache.store(0, torch.arange(num_blocks * block_size, device=device), keys, values)
        query, key, value = shape.random_inputs(len(block_tables), device, dtype, outliers=True)
        return DecodeBatch(cache, block_tables, positions, {0: attend}).attend(0, query, key, value, shape.test_params)

    for actual, expected in zip(attend_with(kernel), attend_with(DecodeBatch.attend_by_gathering), strict=True):
        require_close(actual, expected, "its output")
