"""Trading computation for activation memory."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor
from torch.utils.checkpoint import checkpoint
from transformers.modeling_layers import GradientCheckpointingLayer

from aapo.models.forward.cache import GradientCache
from aapo.models.fusion.gated_mlp import gate_and_project, is_gated_mlp
from aapo.models.fusion.rms_norm import is_fused, is_rms_norm

_recomputed = partial(checkpoint, use_reentrant=False, preserve_rng_state=False)


def blocks(model: Any) -> list[Any]:
    names = model._no_split_modules or ()
    return [
        module
        for module in model.modules()
        if isinstance(module, GradientCheckpointingLayer) or type(module).__name__ in names
    ]


def recompute_blocks(model: Any) -> None:
    """transformers' own switch acts only in training mode, which would turn dropout on."""
    for block in blocks(model):
        block.forward = partial(_recomputed_block, block.forward)


def _recomputed_block(forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    cache = next((one for one in (*args, *kwargs.values()) if isinstance(one, GradientCache)), None)
    return _recomputed(forward if cache is None else cache.repeatable(forward), *args, **kwargs)


def recompute_elementwise(model: Any) -> None:
    """Keep no result of a norm's insides or of the MLP's gating: a third of the memory, and no product.

    Recomputation stops once the last projection has its input, before it runs.
    """
    for module in model.modules():
        if is_rms_norm(module) and not is_fused(module):
            module.forward = partial(_recomputed, module.forward)
        elif is_gated_mlp(module):
            module.forward = partial(_gated_mlp, module)


def _gated_mlp(mlp: Any, hidden: Tensor) -> Tensor:
    return _recomputed(partial(gate_and_project, mlp), mlp.gate_proj(hidden), mlp.up_proj(hidden))
