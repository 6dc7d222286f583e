"""Tests a device's attention on random inputs that have the shape of one of the model's layers."""

from collections.abc import Callable

import torch
from torch import Tensor

from aapo.kernels.attention.flash import require_flash
from aapo.kernels.attention.masked import masked_attention
from aapo.kernels.attention.types import AttentionParams, AttentionShape
from aapo.kernels.cpu.flash_attention import require_cpu_attention
from aapo.kernels.self_test import require_close
from aapo.models.forward.packed import PackedBatch, PromptGroup

_Attention = Callable[[Tensor, Tensor, Tensor, AttentionParams], Tensor]

_CPU = torch.device("cpu")
_GROUPS = [PromptGroup([0] * 150, [[0] * 141, [0] * 3]), PromptGroup([0] * 20 + [1] * 7, [[0] * 22])]
_NUM_TOKENS = 320  # The groups pack into this many, with a shared prefix of 20. No device pads this length.


def check_flash_attention(shape: AttentionShape, device: torch.device, dtype: torch.dtype) -> None:
    """Raise unless the device's flash kernel supports the layer, and agrees with tiled attention on the CPU."""
    if device.type == "cpu":
        require_cpu_attention(shape, dtype)
    else:
        require_flash(shape, device, dtype)
    flash = PackedBatch(_GROUPS, device).flash_attention
    _compare_with_cpu(flash, PackedBatch(_GROUPS, _CPU).tiled_attention, shape, device, dtype)


def check_masked_attention(shape: AttentionShape, device: torch.device, dtype: torch.dtype) -> None:
    """Raise unless `masked_attention` gives the same results on the device as on the CPU, in tiles and in decoding.

    It uses only torch's operations, but a device's own code for those has been wrong before.
    """
    tiled = PackedBatch(_GROUPS, device).tiled_attention
    _compare_with_cpu(tiled, PackedBatch(_GROUPS, _CPU).tiled_attention, shape, device, dtype)
    _compare_with_cpu(_attend_as_in_decoding, _attend_as_in_decoding, shape, device, dtype)


def _attend_as_in_decoding(query: Tensor, key: Tensor, value: Tensor, params: AttentionParams) -> Tensor:
    """Run `masked_attention` on test inputs that are arranged as they are when the sampler decodes.

    The keys and values are split among five rows, with the strides of the KV cache, and each row has one query.
    """
    keys, values = (
        states.transpose(0, 1).contiguous().unflatten(1, (5, -1)).transpose(0, 1) for states in (key, value)
    )
    bias = torch.where(torch.arange(keys.shape[2]) <= 13 * torch.arange(5)[:, None], 0.0, -torch.inf)
    return masked_attention(query[:5, None], keys, values, bias.to(query.device)[:, None], params)


@torch.enable_grad()
def _compare_with_cpu(
    on_device: _Attention, on_cpu: _Attention, shape: AttentionShape, device: torch.device, dtype: torch.dtype
) -> None:
    """Raise unless `on_device` on the device agrees with `on_cpu` on the CPU, in outputs and gradients.

    Both get the same random inputs, of the given shape.
    """
    params = shape.with_max_window(9).test_params

    def output_and_grads(attention: _Attention, device: torch.device) -> list[Tensor]:
        output = attention(*shape.random_inputs(_NUM_TOKENS, device, dtype, outliers=True), params)
        # With outliers, any bfloat16 kernel's gradient is coarse, so gradients are compared without them.
        query, key, value = (
            x.requires_grad_() for x in shape.random_inputs(_NUM_TOKENS, device, dtype, outliers=False)
        )
        loss = attention(query, key, value, params).float().square().sum()
        return [output, *torch.autograd.grad(loss, (query, key, value))]

    for actual, expected in zip(output_and_grads(on_device, device), output_and_grads(on_cpu, _CPU), strict=True):
        require_close(actual, expected, f"attention on {device.type}")
