"""The binding of matmul.c, which multiplies a few rows by a bfloat16 weight, as sampling on a CPU needs."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from aapo.kernels.cpu.build import kernel, require_kernels
from aapo.kernels.self_test import NotApplicable, require_close

PANEL_WIDTH = 32  # The kernel computes this many output features at once.


class PackedLinear:
    """A linear layer whose weight is stored in the order in which the kernel reads it."""

    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        self.out_features, self.in_features = weight.shape
        # The kernel takes neighbouring input features in pairs, so each pair is moved as one int32.
        pairs = weight.contiguous().view(torch.int32)
        self.weight = pairs.unflatten(0, (-1, PANEL_WIDTH)).transpose(1, 2).contiguous()
        self.bias = weight.new_zeros(self.out_features) if bias is None else bias.to(weight.dtype).contiguous()

    @staticmethod
    def supports(weight: Tensor) -> bool:
        """Return whether the kernel can take this weight.

        It must be bfloat16, contiguous and aligned to 4 bytes, with an even number of input features and a multiple of
        `PANEL_WIDTH` output features.
        """
        is_in_pairs = weight.is_contiguous() and weight.shape[1] % 2 == 0 and weight.storage_offset() % 2 == 0
        return weight.dtype == torch.bfloat16 and is_in_pairs and len(weight) % PANEL_WIDTH == 0

    def __call__(self, inputs: Tensor) -> Tensor:
        """Return `inputs @ weight.T + bias`, in bfloat16 and without a gradient."""
        rows = inputs.to(torch.bfloat16).contiguous().view(inputs.shape[:-1].numel(), self.in_features)
        output = rows.new_empty(*inputs.shape[:-1], self.out_features)
        addresses = (tensor.data_ptr() for tensor in (rows, self.weight, self.bias, output))
        _load_kernel()(len(rows), self.in_features // 2, len(self.weight), *addresses)
        return output

    def unpack_weight(self) -> Tensor:
        """Return a copy of the weight in the layout of `nn.Linear`."""
        return self.weight.transpose(1, 2).contiguous().view(self.out_features, -1).view(torch.bfloat16)


def check_matmul_kernel(dtype: torch.dtype) -> None:
    """Raise unless the kernel suits this processor and dtype, and computes a test product correctly."""
    require_kernels(dtype)
    features = torch.cpu.get_capabilities()
    if dtype != torch.bfloat16 or not features.get("avx512_bf16"):
        raise NotApplicable("it needs AVX-512's bfloat16")
    if features.get("amx_tile"):
        raise NotApplicable("oneDNN uses this processor's AMX")
    numbers = torch.randn(3, 2 * PANEL_WIDTH, 2 * PANEL_WIDTH, generator=torch.Generator().manual_seed(0)).to(dtype)
    inputs, weight, bias = numbers[0], numbers[1], numbers[2, 0]
    require_close(PackedLinear(weight, bias)(inputs), inputs.float() @ weight.float().T + bias, "a matrix product")


@cache
def _load_kernel() -> Callable[..., None]:
    """Return the function of matmul.c that multiplies rows by a packed weight, compiling it if necessary."""
    return kernel(Path(__file__).with_suffix(".c"), "multiply", (3, 0, 4))
