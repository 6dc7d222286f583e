"""RMS norms as one kernel. Written out, as transformers has them, they are two fifths of a GPU's operations."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import rms_norm

from aapo.kernels.cpu import fused_ops
from aapo.kernels.cpu.build import require_kernels
from aapo.kernels.self_test import NotApplicable, require_same_function

Kernel = Callable[[Tensor, Tensor, float], Tensor]


def is_rms_norm(module: nn.Module) -> bool:
    return type(module).__name__.endswith("RMSNorm")


def is_fused(module: nn.Module) -> bool:
    return getattr(module.forward, "func", None) is _fused


def fuse_norms(model: Any, device: torch.device, dtype: torch.dtype) -> None:
    """Those that compute something else, as Gemma's do with 1 + weight, stay as they are."""
    kernel = _by_torch
    if device.type == "cpu":
        require_kernels(dtype)
        kernel = _on_cpu
    norms = [module for module in model.modules() if is_rms_norm(module)]
    kinds = {_kind(norm): norm for norm in norms}
    ordinary = {kind for kind, norm in kinds.items() if _is_ordinary(norm)}
    if not ordinary:
        raise NotApplicable("the model has no ordinary RMS norm")
    for kind in ordinary:
        _compare(kernel, kinds[kind], device, dtype)
    for norm in norms:
        if _kind(norm) in ordinary:
            norm.forward = partial(_fused, kernel, norm)


def _kind(norm: Any) -> tuple[type, str]:
    settings = {name: value for name, value in vars(norm).items() if isinstance(value, int | float | str)}
    return type(norm), str([settings, [weight.shape for weight in norm.parameters()]])


def _fused(kernel: Kernel, norm: Any, hidden: Tensor) -> Tensor:
    weight = norm.weight
    # The kernels need one type, and the model decides that of the result.
    if hidden.dtype != weight.dtype or hidden.shape[-weight.ndim :] != weight.shape:
        return type(norm).forward(norm, hidden)
    return kernel(hidden, weight, norm.variance_epsilon if hasattr(norm, "variance_epsilon") else norm.eps)


def _by_torch(hidden: Tensor, weight: Tensor, epsilon: float) -> Tensor:
    return rms_norm(hidden, weight.shape, weight, epsilon)


def _on_cpu(hidden: Tensor, weight: Tensor, epsilon: float) -> Tensor:
    """There torch's own is no single kernel."""
    is_served = weight.ndim == 1 and epsilon is not None and fused_ops.takes(hidden)
    return (fused_ops.rms_norm if is_served else _by_torch)(hidden, weight, epsilon)


def _is_ordinary(norm: Any) -> bool:
    if [name for name, _ in norm.named_parameters()] != ["weight"] or type(norm).forward.__code__.co_argcount != 2:
        return False
    try:
        _compare(_by_torch, norm, torch.device("cpu"), torch.float32)
    except (NotImplementedError, AttributeError, RuntimeError):
        return False
    return True


def _compare(kernel: Kernel, norm: Any, device: torch.device, dtype: torch.dtype) -> None:
    generator, shape = torch.Generator().manual_seed(0), norm.weight.shape
    weight, hidden = (torch.randn(*rows, *shape, generator=generator) for rows in [(), (1, 3)])
    hidden[0, 0] *= 1e-3  # so that epsilon shows
    hidden[0, 1, ..., 0] = 3000  # real models have such activations

    def run(forward: Callable[..., Tensor], hidden: Tensor, weight: Tensor) -> Tensor:
        stand_in = copy.copy(norm)
        stand_in._parameters = {"weight": weight}
        return forward(stand_in, hidden)

    inputs = hidden.to(device, dtype), weight.to(device, dtype)
    require_same_function(partial(run, partial(_fused, kernel)), partial(run, type(norm).forward), *inputs)
