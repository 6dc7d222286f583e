"""Activation checkpointing, which saves memory by computing activations again in the backward pass."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from transformers import GradientCheckpointingLayer, PreTrainedModel

from aapo import upstream
from aapo.models.forward.cache import DifferentiableCache
from aapo.models.fusion.gated_mlp import GatedMlp, gate_and_project, is_gated_mlp
from aapo.models.fusion.rms_norm import is_fused_norm, is_rms_norm

_checkpoint = partial(checkpoint, use_reentrant=False, preserve_rng_state=False)


def transformer_blocks(model: PreTrainedModel) -> list[nn.Module]:
    """Return the model's transformer blocks, which are the units of checkpointing and of sharding."""
    class_names = upstream.block_class_names(model)
    return [
        module
        for module in model.modules()
        if isinstance(module, GradientCheckpointingLayer) or type(module).__name__ in class_names
    ]


def recompute_blocks(model: PreTrainedModel) -> None:
    """Turn on gradient checkpointing for every transformer block.

    transformers' own switch acts only in training mode, which would turn dropout on.
    """
    for block in transformer_blocks(model):
        block.forward = partial(_checkpointed_block_forward, block.forward)


def _checkpointed_block_forward(forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Run a block under a checkpoint. If it is given a cache, its recomputation finds that cache in the same state."""
    cache = next((arg for arg in (*args, *kwargs.values()) if isinstance(arg, DifferentiableCache)), None)
    return _checkpoint(forward if cache is None else cache.restore_before(forward), *args, **kwargs)


def recompute_elementwise(model: PreTrainedModel) -> None:
    """Checkpoint the norms and the MLPs' gating, which saves a third of the memory and repeats no matrix product."""
    for module in model.modules():
        if is_rms_norm(module) and not is_fused_norm(module):
            module.forward = partial(_checkpoint, module.forward)
        elif is_gated_mlp(module):
            module.forward = partial(_checkpointed_mlp_forward, module)


def _checkpointed_mlp_forward(mlp: GatedMlp, hidden: Tensor) -> Tensor:
    # Recomputation stops as soon as `down_proj` has its input, so that product is not repeated.
    return _checkpoint(partial(gate_and_project, mlp), mlp.gate_proj(hidden), mlp.up_proj(hidden))
