"""Activation checkpointing, which saves memory by computing activations again in the backward pass."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, cast

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from transformers import GradientCheckpointingLayer, PreTrainedModel

from aapo import upstream
from aapo.models.forward.cache import DifferentiableCache
from aapo.models.fusion.rms_norm import is_fused_norm, is_rms_norm

_checkpoint = partial(checkpoint, use_reentrant=False, preserve_rng_state=False)
_GATED_MLP_PARTS = {"gate_proj", "up_proj", "down_proj", "act_fn"}


class _GatedMlp(Protocol):
    """A module such as `LlamaMLP`, which computes down_proj(act_fn(gate_proj(x)) * up_proj(x))."""

    gate_proj: nn.Linear
    up_proj: nn.Linear
    down_proj: nn.Linear
    act_fn: nn.Module

    def __call__(self, hidden: Tensor) -> Tensor: ...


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
    """Turn on gradient checkpointing for the model's unfused RMS norms and for the activations of its gated MLPs.

    This saves a third of the memory, and repeats no matrix product.
    """
    for module in model.modules():
        if is_rms_norm(module) and not is_fused_norm(module):
            module.forward = partial(_checkpoint, module.forward)
        elif _is_gated_mlp(module):
            module.forward = partial(_checkpointed_mlp_forward, module)


@torch.no_grad()
def _is_gated_mlp(module: nn.Module) -> bool:
    """Return whether the module has the parts of a gated MLP, and computes exactly that on a test input."""
    part_names = {name for name, _ in module.named_children()}
    if part_names != _GATED_MLP_PARTS or type(module).forward.__code__.co_argcount != 2:
        return False
    mlp = cast(_GatedMlp, module)
    if not hasattr(mlp.gate_proj, "in_features"):
        return False
    weight = mlp.gate_proj.weight
    dtype = weight.dtype if weight.is_floating_point() else torch.float32  # A 4-bit weight is stored as bytes.
    # The values are as large as the dtype allows, so that any clamping inside the module shows.
    for largest in (300, 30, 3):
        hidden = torch.linspace(-largest, largest, mlp.gate_proj.in_features).to(weight.device, dtype)[None, None]
        output = mlp(hidden)
        if output.isfinite().all():
            return torch.equal(output, _gate_and_project(mlp, mlp.gate_proj(hidden), mlp.up_proj(hidden)))
    return False


def _checkpointed_mlp_forward(mlp: _GatedMlp, hidden: Tensor) -> Tensor:
    """Return the gated MLP's output, with the activation and its product recomputed in the backward pass."""
    # Recomputation stops as soon as `down_proj` has its input, so that product is not repeated.
    return _checkpoint(partial(_gate_and_project, mlp), mlp.gate_proj(hidden), mlp.up_proj(hidden))


def _gate_and_project(mlp: _GatedMlp, gate: Tensor, up: Tensor) -> Tensor:
    """Return down_proj(act_fn(gate) * up), where `gate` and `up` are the outputs of the MLP's other two layers."""
    return mlp.down_proj(mlp.act_fn(gate) * up)
