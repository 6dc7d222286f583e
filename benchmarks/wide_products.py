"""Emulates bfloat16 matrix products on a CPU with no instructions for them, where torch's are up to 35 times slower.

Like the hardware, this multiplies and sums in float32, and rounds once.
"""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor


def _through_float32(product: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Return a version of a torch product that computes in float32 and rounds to the dtype of its first input."""

    def kernel(*tensors: Tensor, **scales: float) -> Tensor:
        wide = [tensor.float() if tensor.dtype == torch.bfloat16 else tensor for tensor in tensors]
        # The overload with `out` has not been replaced, so this runs torch's own kernel and does not recurse.
        return product(*wide, **scales, out=wide[0].new_empty(0)).to(tensors[0].dtype)

    return kernel


def widen_products() -> torch.library.Library:
    """Replace torch's CPU matrix products with the emulation, for as long as the returned library is kept alive."""
    library = torch.library.Library("aten", "IMPL")
    with warnings.catch_warnings(action="ignore"):  # torch warns when one of its kernels is replaced.
        for name in ("mm", "bmm", "addmm"):
            library.impl(name, _through_float32(getattr(torch, name)), "CPU")
    return library
