"""Gated MLPs: down(act(gate) * up)."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from aapo.kernels.cpu import fused_ops
from aapo.kernels.cpu.build import require_kernels
from aapo.kernels.self_test import NotApplicable, require_same_function

_PARTS = {"gate_proj", "up_proj", "down_proj", "act_fn"}


def gate_and_project(mlp: Any, gate: Tensor, up: Tensor) -> Tensor:
    is_fused = "has_fused_gate" in vars(mlp) and not mlp.act_fn._forward_hooks and fused_ops.takes(gate, up)
    return mlp.down_proj(fused_ops.gated(gate, up) if is_fused else mlp.act_fn(gate) * up)


def _forward(mlp: Any, hidden: Tensor) -> Tensor:
    return gate_and_project(mlp, mlp.gate_proj(hidden), mlp.up_proj(hidden))


@torch.no_grad()
def is_gated_mlp(module: Any) -> bool:
    if "has_fused_gate" in vars(module):
        return True
    if {name for name, _ in module.named_children()} != _PARTS or type(module).forward.__code__.co_argcount != 2:
        return False
    if not hasattr(module.gate_proj, "in_features"):
        return False
    weight = module.gate_proj.weight  # in 4 bits it is held as bytes
    dtype = weight.dtype if weight.is_floating_point() else torch.float32
    large = torch.linspace(-300, 300, module.gate_proj.in_features).to(weight.device, dtype)  # so that a clamp shows
    return torch.equal(module(large[None, None]), _forward(module, large[None, None]))


def fuse_gates(model: Any, dtype: torch.dtype) -> None:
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
        fused_ops.gated, lambda *pair: mlps[0].act_fn(pair[0]) * pair[1], gate.to(dtype), up.to(dtype)
    )
    for mlp in mlps:
        mlp.has_fused_gate, mlp.forward = True, partial(_forward, mlp)


def unfuse_gates(model: Any) -> None:
    for module in model.modules():
        if vars(module).pop("has_fused_gate", False):
            del module.forward
