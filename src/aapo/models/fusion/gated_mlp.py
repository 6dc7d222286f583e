"""Recognises gated MLPs, which compute down_proj(act_fn(gate_proj(x)) * up_proj(x)), and fuses their gating."""

from functools import partial
from typing import Protocol, cast

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from aapo import upstream
from aapo.kernels.cpu import fused_ops
from aapo.kernels.cpu.build import require_kernels
from aapo.kernels.self_test import NotApplicable, require_same_function

_CHILD_NAMES = {"gate_proj", "up_proj", "down_proj", "act_fn"}


class GatedMlp(Protocol):
    """A module such as `LlamaMLP`."""

    gate_proj: nn.Linear
    up_proj: nn.Linear
    down_proj: nn.Linear
    act_fn: nn.Module

    def __call__(self, hidden: Tensor) -> Tensor: ...


def gate_and_project(mlp: GatedMlp, gate: Tensor, up: Tensor) -> Tensor:
    """Return down_proj(act_fn(gate) * up), using the C kernel if the MLP is fused and `act_fn` has no hooks."""
    if (
        "has_fused_gate" in vars(mlp)
        and not upstream.may_have_forward_hooks(mlp.act_fn)
        and fused_ops.supports(gate, up)
    ):
        return mlp.down_proj(fused_ops.silu_and_mul(gate, up))
    return mlp.down_proj(mlp.act_fn(gate) * up)


def _mlp_forward(mlp: GatedMlp, hidden: Tensor) -> Tensor:
    return gate_and_project(mlp, mlp.gate_proj(hidden), mlp.up_proj(hidden))


@torch.no_grad()
def is_gated_mlp(module: nn.Module) -> bool:
    """Return whether the module has the parts of a gated MLP, and computes exactly that on a test input."""
    if "has_fused_gate" in vars(module):
        return True
    if {name for name, _ in module.named_children()} != _CHILD_NAMES or type(module).forward.__code__.co_argcount != 2:
        return False
    mlp = cast(GatedMlp, module)
    if not hasattr(mlp.gate_proj, "in_features"):
        return False
    weight = mlp.gate_proj.weight
    dtype = weight.dtype if weight.is_floating_point() else torch.float32  # A 4-bit weight is stored as bytes.
    # The values are large, so that any clamping inside the module shows.
    hidden = torch.linspace(-300, 300, mlp.gate_proj.in_features).to(weight.device, dtype)[None, None]
    return torch.equal(mlp(hidden), _mlp_forward(mlp, hidden))


def fuse_gates(model: PreTrainedModel, dtype: torch.dtype) -> None:
    """Make each MLP that is gated by SiLU use the C kernel. Raise if there is none, or the kernel fails its test."""
    require_kernels(dtype)
    mlps = [
        module
        for module in model.modules()
        if type(getattr(module, "act_fn", None)).__name__ in ("SiLU", "SiLUActivation") and is_gated_mlp(module)
    ]
    if not mlps:
        raise NotApplicable("the model has no MLP that is gated by SiLU")
    gate, up = 3 * torch.randn(2, 1, 3, 70, generator=torch.Generator().manual_seed(0))
    gate[0, 0, :2] = torch.tensor([-100, 100])
    require_same_function(
        fused_ops.silu_and_mul, lambda gate, up: mlps[0].act_fn(gate) * up, gate.to(dtype), up.to(dtype)
    )
    for mlp in mlps:
        mlp.has_fused_gate = True
        mlp.forward = partial(_mlp_forward, mlp)


def unfuse_gates(model: PreTrainedModel) -> None:
    """Undo `fuse_gates`."""
    for module in model.modules():
        if vars(module).pop("has_fused_gate", False):
            del module.forward
