"""Computes in a different dtype from the one that tensors are stored in, without copying a whole model."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks
from torch.overrides import TorchFunctionMode

_LARGE_NUMEL = 1 << 20

# This is a 16-bit tensor, and the shape, strides and offset of a view of its float32 copy.
_UpcastView = tuple[Tensor, torch.Size, tuple[int, ...], int | torch.SymInt]


class _ConvertArguments(TorchFunctionMode):
    """A context that applies `convert` to the floating-point tensors passed to each torch function.

    Functions that work in place get their arguments unchanged.
    """

    def __init__(self, convert: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.convert = convert

    def __torch_function__(
        self, func: Callable[..., Any], types: object, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        def convert(value: object) -> object:
            return self.convert(value) if isinstance(value, Tensor) and value.is_floating_point() else value

        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        is_in_place = name.endswith("_") and not name.endswith("__")
        if is_in_place or name in ("__setitem__", "__set__", "data_ptr"):
            return func(*args, **kwargs)  # A write must reach the tensor itself.
        return func(*map(convert, args), **{key: convert(value) for key, value in kwargs.items()})


def add_upcast_(total: Tensor, part: Tensor) -> Tensor:
    """Add `part`, whose dtype may be narrower, to `total` in place, and return `total`.

    On a CPU torch would first upcast a copy of all of `part`, so a large one is added in pieces that fit the cache.
    """
    if not total.is_cpu or total.dtype == part.dtype or total.numel() <= _LARGE_NUMEL:
        return total.add_(part)
    rows = max(1, _LARGE_NUMEL // total[0].numel())
    for total_piece, part_piece in zip(total.split(rows), part.split(rows), strict=True):
        total_piece.add_(part_piece)
    return total


@contextmanager
def in_float32() -> Iterator[None]:
    """Compute in float32 inside this context, by upcasting each 16-bit tensor at the moment that it is used.

    Self-tests need this, because in bfloat16 rounding alone can move a real model's output by a tenth.
    """
    # Each key is the storage of a float32 copy, which the copy's views share.
    originals: WeakKeyDictionary[torch.UntypedStorage, Tensor] = WeakKeyDictionary()

    def upcast(tensor: Tensor) -> Tensor:
        if tensor.dtype not in (torch.bfloat16, torch.float16):
            return tensor
        copy = tensor.float()
        if tensor.numel() >= _LARGE_NUMEL:
            originals[copy.untyped_storage()] = tensor
        return copy

    # Autograd saves the originals and upcasts them again, or it would hold the whole model in float32.
    def pack(saved: Tensor) -> Tensor | _UpcastView:
        original = originals.get(saved.untyped_storage()) if saved.layout == torch.strided else None
        return saved if original is None else (original, saved.shape, saved.stride(), saved.storage_offset())

    def unpack(packed: Tensor | _UpcastView) -> Tensor:
        if isinstance(packed, Tensor):
            return packed
        original, shape, strides, offset = packed
        return original.detach().float().as_strided(shape, strides, offset)

    with _ConvertArguments(upcast), saved_tensors_hooks(pack, unpack):
        yield


def weights_cast_to(dtype: torch.dtype) -> TorchFunctionMode:
    """Return a context in which each parameter is cast to `dtype` at the moment that it is used."""
    return _ConvertArguments(lambda tensor: tensor.to(dtype) if isinstance(tensor, nn.Parameter) else tensor)
