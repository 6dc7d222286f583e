"""Makes rotary position embeddings one kernel.

An attention layer calls the global function `apply_rotary_pos_emb` of its transformers module. Patching that would
change every model in the process, so the layer gets a copy of its `forward` with different globals instead.
"""

from collections.abc import Callable
from functools import cache, partial
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from aapo import upstream
from aapo.kernels.fused import FusedOps, apply_rotary, fused_ops, require_fused_ops
from aapo.kernels.self_test import NotApplicable, require_same_function

_FUNCTION_NAME = "apply_rotary_pos_emb"

# It takes the query, the key, cos and sin, and returns the rotated query and key.
_RotaryFunction = Callable[..., tuple[Tensor, Tensor]]


def fuse_rotary(model: PreTrainedModel, device: torch.device, dtype: torch.dtype) -> None:
    """Make each attention layer that applies rotary position embeddings as Llama does use a fused kernel for them.

    Raise, and change nothing, if the model has no such layer, or the kernel is unavailable or fails its self-test.
    """
    require_fused_ops(device, dtype)
    unpatched = [module for module in model.modules() if "forward" not in vars(module)]
    originals = {}
    for module_class in {type(module) for module in unpatched}:
        if original := _find_standard_rotary(module_class.forward):
            originals[module_class] = original
    if not originals:
        raise NotApplicable("the model's positions are not of the usual rotary kind")
    for original in set(originals.values()):
        _check_same_rotation(partial(_fused_rotary, fused_ops(device.type), original), original, device, dtype)
    for module in unpatched:
        if type(module) in originals:
            module.has_fused_rotation = True
            module.forward = partial(_fused_forward, device.type, module)


def unfuse_rotary(model: PreTrainedModel) -> None:
    """Undo `fuse_rotary`."""
    for module in model.modules():
        if vars(module).pop("has_fused_rotation", False):
            del module.forward


def _find_standard_rotary(forward: FunctionType) -> _RotaryFunction | None:
    """Return the `apply_rotary_pos_emb` that `forward` calls, if it calls one and that rotates as Llama's does."""
    original = upstream.find_global_used_by(forward, _FUNCTION_NAME)
    if original is None:
        return None
    try:
        _check_same_rotation(_standard_rotary, original, torch.device("cpu"), torch.float32)
    except (NotImplementedError, AttributeError, KeyError, TypeError, ValueError, IndexError, RuntimeError):
        return None
    return original


def _standard_rotary(query: Tensor, key: Tensor, cos: Tensor, sin: Tensor) -> tuple[Tensor, Tensor]:
    """Rotate each feature in the first half of a head with its counterpart in the second half, as Llama does."""

    def rotate(states: Tensor) -> Tensor:
        first, second = states.chunk(2, -1)
        return states * cos + torch.cat([-second, first], -1) * sin

    return rotate(query), rotate(key)


def _check_same_rotation(
    candidate: _RotaryFunction, original: _RotaryFunction, device: torch.device, dtype: torch.dtype
) -> None:
    """Raise unless the two functions agree on random inputs, in their outputs and their gradients."""
    query, key, angles = torch.randn(3, 1, 2, 5, 32, generator=torch.Generator().manual_seed(0)).to(device, dtype)

    def run(rotary: _RotaryFunction, query: Tensor, key: Tensor) -> Tensor:
        return torch.cat(rotary(query, key, angles[:, 0], angles[:, 1]), 1)

    require_same_function(partial(run, candidate), partial(run, original), query, key[:, :1])


def _fused_forward(device_type: str, module: nn.Module, *args: Any, **kwargs: Any) -> Any:
    """Call the module's own `forward`, but with the fused kernel in place of `apply_rotary_pos_emb`.

    That takes a patched copy of `forward`, which cannot be pickled. So a module holds this function instead.
    """
    return _copy_with_fused_rotary(type(module).forward, device_type)(module, *args, **kwargs)


@cache
def _copy_with_fused_rotary(forward: FunctionType, device_type: str) -> FunctionType:
    """Return a copy of `forward` in whose globals `apply_rotary_pos_emb` is the fused version."""
    original = upstream.find_global_used_by(forward, _FUNCTION_NAME)
    return upstream.copy_with_global(forward, _FUNCTION_NAME, partial(_fused_rotary, fused_ops(device_type), original))


def _fused_rotary(ops: FusedOps, original: _RotaryFunction, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
    """Return the query and key with rotary positions applied, by the fused kernel if possible, or else by `original`.

    The kernel needs a batch of one row, and a rotation that covers all the features of each head.
    """
    if not kwargs and len(args) == 4 and ops.supports(*args):
        query, key, cos, sin = args
        is_one_row = cos.ndim == 3 and len(cos) == 1
        shapes_match = all((states.shape[0], *states.shape[2:]) == cos.shape == sin.shape for states in (query, key))
        if is_one_row and shapes_match and not (cos.requires_grad or sin.requires_grad):
            return apply_rotary(query, cos, sin, ops), apply_rotary(key, cos, sin, ops)
    return original(*args, **kwargs)
