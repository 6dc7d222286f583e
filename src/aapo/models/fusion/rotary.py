"""Rotary positions as one kernel, on a CPU."""

from collections.abc import Callable
from functools import cache, partial
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from aapo.kernels.cpu import fused_ops
from aapo.kernels.cpu.build import require_kernels
from aapo.kernels.self_test import NotApplicable, require_same_function

_NAME = "apply_rotary_pos_emb"

Rotation = Callable[..., tuple[Tensor, Tensor]]


def fuse_rotations(model: Any, dtype: torch.dtype) -> None:
    """Each attention layer gets its own code again, in which that one name means ours. Other models are untouched."""
    require_kernels(dtype)
    modules = [module for module in model.modules() if "forward" not in vars(module)]
    kinds: set[Any] = set(map(type, modules))
    rotations = {kind: own for kind in kinds if (own := _rotation_in(kind.forward))}
    if not rotations:
        raise NotApplicable("the model's positions are not of the usual rotary kind")
    for own in set(rotations.values()):
        _compare(partial(_rotate, own), own, dtype)
    for module in modules:
        if type(module) in rotations:
            module.has_fused_rotation, module.forward = True, partial(_forward, module)


def unfuse_rotations(model: Any) -> None:
    for module in model.modules():
        if vars(module).pop("has_fused_rotation", False):
            del module.forward


def _rotation_in(forward: Any) -> Rotation | None:
    """The one that it calls, if that turns the halves of a head."""
    try:
        own = forward.__globals__[_NAME] if _NAME in forward.__code__.co_names else None
        if own:
            _compare(_turn_halves, own, torch.float32)
    except (NotImplementedError, AttributeError, KeyError, TypeError, ValueError, IndexError, RuntimeError):
        return None
    return own


def _turn_halves(query: Tensor, key: Tensor, cos: Tensor, sin: Tensor) -> tuple[Tensor, ...]:
    pairs = ((one, *one.chunk(2, -1)) for one in (query, key))
    return tuple(one * cos + torch.cat([-high, low], -1) * sin for one, low, high in pairs)


def _compare(ours: Callable[..., tuple[Tensor, ...]], own: Rotation, dtype: torch.dtype) -> None:
    query, key, angles = torch.randn(3, 1, 2, 5, 32, generator=torch.Generator().manual_seed(0)).to(dtype)

    def joined(rotation: Callable[..., Any], *states: Tensor) -> Tensor:
        return torch.cat(rotation(*states, angles[:, 0], angles[:, 1]), 1)

    require_same_function(partial(joined, ours), partial(joined, own), query, key[:, :1])


def _forward(module: Any, *arguments: Any, **options: Any) -> Any:
    """A function of this file, so that the model can be pickled."""
    return _with_our_rotation(type(module).forward)(module, *arguments, **options)


@cache
def _with_our_rotation(forward: Any) -> Any:
    names = {**forward.__globals__, _NAME: partial(_rotate, forward.__globals__[_NAME])}
    copied = FunctionType(forward.__code__, names, forward.__name__, forward.__defaults__, forward.__closure__)
    copied.__kwdefaults__ = forward.__kwdefaults__
    return copied


def _rotate(own: Rotation, *states: Any, **options: Any) -> tuple[Tensor, Tensor]:
    if not options and len(states) == 4 and fused_ops.takes(*states):
        query, key, cos, sin = states
        shapes = {cos.shape, sin.shape, *((one.shape[0], *one.shape[2:]) for one in (query, key))}
        if len(shapes) == len(cos) == 1 and cos.ndim == 3 and not (cos.requires_grad or sin.requires_grad):
            return fused_ops.rotated(query, cos, sin), fused_ops.rotated(key, cos, sin)
    return own(*states, **options)
