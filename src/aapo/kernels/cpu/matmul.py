"""Packing weights for matmul.c, and calling it."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from aapo.kernels.cpu.build import kernel, require_kernels
from aapo.kernels.self_test import NotApplicable, require_close

PANEL = 32  # outputs


class Panels:
    """A linear layer whose weight lies in the order in which the kernel reads it."""

    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        self.outputs, self.inputs = weight.shape
        pairs = weight.contiguous().view(torch.int32)
        self.weight = pairs.unflatten(0, (-1, PANEL)).transpose(1, 2).contiguous()
        self.bias = weight.new_zeros(self.outputs) if bias is None else bias.to(weight.dtype).contiguous()

    @staticmethod
    def takes(weight: Tensor) -> bool:
        is_in_pairs = weight.is_contiguous() and not weight.shape[1] % 2 and not weight.storage_offset() % 2
        return weight.dtype == torch.bfloat16 and is_in_pairs and not len(weight) % PANEL

    def __call__(self, inputs: Tensor) -> Tensor:
        rows = inputs.to(torch.bfloat16).contiguous().view(inputs.shape[:-1].numel(), self.inputs)
        output = rows.new_empty(*inputs.shape[:-1], self.outputs)
        addresses = (one.data_ptr() for one in (rows, self.weight, self.bias, output))
        _multiply()(len(rows), self.inputs // 2, len(self.weight), *addresses)
        return output

    def unpacked(self) -> Tensor:
        return self.weight.transpose(1, 2).contiguous().view(self.outputs, -1).view(torch.bfloat16)


def try_panels(dtype: torch.dtype) -> None:
    require_kernels(dtype)
    if dtype != torch.bfloat16 or not torch.cpu._is_avx512_bf16_supported():
        raise NotApplicable("it needs AVX-512's bfloat16")
    if torch.cpu._is_amx_tile_supported():
        raise NotApplicable("oneDNN uses this processor's AMX")
    numbers = torch.randn(3, 2 * PANEL, 2 * PANEL, generator=torch.Generator().manual_seed(0)).to(dtype)
    inputs, weight, bias = numbers[0], numbers[1], numbers[2, 0]
    require_close(Panels(weight, bias)(inputs), inputs.float() @ weight.float().T + bias, "a product")


@cache
def _multiply() -> Callable[..., None]:
    return kernel(Path(__file__).with_suffix(".c"), "multiply", (3, 0, 4))
