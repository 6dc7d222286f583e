"""Computing in another precision than tensors have, without a copy of them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

_LARGE_ELEMENTS = 1 << 20


class _Converting(TorchFunctionMode):
    def __init__(self, convert: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.convert = convert

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def convert(value: Any) -> Any:
            return self.convert(value) if isinstance(value, Tensor) and value.is_floating_point() else value

        name = getattr(func, "__name__", "")
        if name in ("__setitem__", "__set__", "data_ptr") or (name.endswith("_") and not name.endswith("__")):
            return func(*args, **kwargs or {})  # a write must reach the tensor itself
        return func(*map(convert, args), **{key: convert(value) for key, value in (kwargs or {}).items()})


def add_widened_(total: Tensor, part: Tensor) -> Tensor:
    """A CPU would first copy all of a narrower `part`, so there it is added in pieces that stay in the cache."""
    if not total.is_cpu or total.dtype == part.dtype or total.numel() <= _LARGE_ELEMENTS:
        return total.add_(part)
    rows = max(1, _LARGE_ELEMENTS // total[0].numel())
    for into, piece in zip(total.split(rows), part.split(rows), strict=True):
        into.add_(piece)
    return total


@contextmanager
def in_float32() -> Iterator[None]:
    """Widens each weight as it is used. In bfloat16, rounding alone can move a real model's output by a tenth."""
    originals = WeakIdKeyDictionary()

    def widen(value: Tensor) -> Tensor:
        if value.dtype not in (torch.bfloat16, torch.float16):
            return value
        wide = value.float()
        if value.numel() >= _LARGE_ELEMENTS:
            originals[wide] = value
        return wide

    # A backward pass widens them again, or it would hold the whole model in float32.
    def pack(saved: Tensor) -> Any:
        original = originals.get(saved if saved._base is None else saved._base)
        return saved if original is None else (original, saved.shape, saved.stride(), saved.storage_offset())

    def unpack(packed: Any) -> Tensor:
        return packed if isinstance(packed, Tensor) else packed[0].detach().float().as_strided(*packed[1:])

    with _Converting(widen), saved_tensors_hooks(pack, unpack):
        yield


def with_weights_in(dtype: torch.dtype) -> TorchFunctionMode:
    return _Converting(lambda value: value.to(dtype) if isinstance(value, nn.Parameter) else value)
