"""Products of bfloat16 matrices for a CPU with no instructions for them, where torch's are up to 35 times slower.

The hardware multiplies and sums in float32 and rounds once. So does this.
"""

import warnings
from typing import Any

import torch
from torch import Tensor


def _through_float32(product: Any) -> Any:
    def kernel(*tensors: Tensor, **scales: float) -> Tensor:
        wide = [one.float() if one.dtype == torch.bfloat16 else one for one in tensors]
        return product(*wide, **scales, out=wide[0].new_empty(0)).to(tensors[0].dtype)  # with out=, it is torch's own

    return kernel


def widen_products() -> torch.library.Library:
    """It holds for as long as the result is kept."""
    library = torch.library.Library("aten", "IMPL")
    with warnings.catch_warnings(action="ignore"):  # of replacing torch's kernels
        for name in ("mm", "bmm", "addmm"):
            library.impl(name, _through_float32(getattr(torch, name)), "CPU")
    return library
