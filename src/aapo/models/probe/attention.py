"""Trying a device's attention on made-up states, in the shape of one of the model's layers."""

from collections.abc import Callable

import torch
from torch import Tensor

from aapo.kernels.attention.flash import require_flash
from aapo.kernels.attention.interface import AttentionParams, AttentionShape, masked_attention
from aapo.kernels.cpu.flash_attention import require_cpu_kernel
from aapo.kernels.self_test import require_close
from aapo.models.forward.packed import PackedBatch, PromptGroup

Attention = Callable[[Tensor, Tensor, Tensor, AttentionParams], Tensor]

_CPU = torch.device("cpu")
_TREES = [PromptGroup([0] * 150, [[0] * 141, [0] * 3]), PromptGroup([0] * 20 + [1] * 7, [[0] * 22])]
_TOKENS = 320  # with a stem of 20. No device pads this many


def try_flash(heads: AttentionShape, device: torch.device, dtype: torch.dtype) -> None:
    if device.type == "cpu":
        require_cpu_kernel(heads, dtype)
    else:
        require_flash(heads, device, dtype)
    _compare(PackedBatch(_TREES, device).flash, PackedBatch(_TREES, _CPU).tiled, heads, device, dtype)


def try_portable(heads: AttentionShape, device: torch.device, dtype: torch.dtype) -> None:
    """These are only torch's operations, but a device's own code for them has been wrong before."""
    _compare(PackedBatch(_TREES, device).tiled, PackedBatch(_TREES, _CPU).tiled, heads, device, dtype)
    _compare(_one_query_a_row, _one_query_a_row, heads, device, dtype)


def _one_query_a_row(query: Tensor, key: Tensor, value: Tensor, scoring: AttentionParams) -> Tensor:
    """With the strides that the sampler's pages have."""
    keys, values = (one.transpose(0, 1).contiguous().unflatten(1, (5, -1)).transpose(0, 1) for one in (key, value))
    bias = torch.where(torch.arange(keys.shape[2]) <= 13 * torch.arange(5)[:, None], 0.0, -torch.inf)
    return masked_attention(query[:5, None], keys, values, bias.to(query.device)[:, None], scoring)


@torch.enable_grad()
def _compare(
    ours: Attention, on_cpu: Attention, heads: AttentionShape, device: torch.device, dtype: torch.dtype
) -> None:
    """The gradient is compared without outliers, under which any bfloat16 kernel's is coarse."""

    def results(attention: Attention, where: torch.device) -> list[Tensor]:
        scoring = heads.shortened(9).scoring
        output = attention(*heads.example(_TOKENS, where, dtype, outliers=True), scoring)
        query, key, value = (one.requires_grad_() for one in heads.example(_TOKENS, where, dtype, outliers=False))
        loss = attention(query, key, value, scoring).float().square().sum()
        return [output, *torch.autograd.grad(loss, (query, key, value))]

    for mine, plain in zip(results(ours, device), results(on_cpu, _CPU), strict=True):
        require_close(mine, plain, f"attention on {device.type}")
