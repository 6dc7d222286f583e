"""Makes each RMS norm one kernel. Written out, as in transformers, norms are two fifths of a GPU's operations."""

import copy
from collections.abc import Callable
from functools import partial
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.functional import rms_norm
from transformers import PreTrainedModel

from aapo.kernels.cpu import fused_ops
from aapo.kernels.cpu.build import require_kernels
from aapo.kernels.self_test import NotApplicable, require_same_function

# It takes the hidden states, the weight and epsilon.
_NormKernel = Callable[[Tensor, Tensor, float], Tensor]


def is_rms_norm(module: nn.Module) -> bool:
    """Return whether the name of the module's class ends in "RMSNorm"."""
    return type(module).__name__.endswith("RMSNorm")


def is_fused_norm(module: nn.Module) -> bool:
    """Return whether `fuse_norms` has replaced this module's `forward`."""
    return getattr(module.forward, "func", None) is _fused_forward


def fuse_norms(model: PreTrainedModel, device: torch.device, dtype: torch.dtype) -> None:
    """Replace the `forward` of each standard RMS norm in the model with one that calls a fused kernel.

    Norms that compute something else, as Gemma's do with 1 + weight, stay as they are. Raise, and change nothing, if
    the model has no standard norm, or the kernel is unavailable or fails its self-test.
    """
    if device.type == "cpu":
        require_kernels(dtype)
    kernel = _cpu_kernel if device.type == "cpu" else _torch_kernel
    norms = [module for module in model.modules() if is_rms_norm(module)]
    examples = {_variant_key(norm): norm for norm in norms}
    standard = {key: norm for key, norm in examples.items() if _is_standard(norm)}
    if not standard:
        raise NotApplicable("the model has no ordinary RMS norm")
    for norm in standard.values():
        _check_kernel(kernel, norm, device, dtype)
    for norm in norms:
        if _variant_key(norm) in standard:
            norm.forward = partial(_fused_forward, kernel, norm)


def unfuse_norms(model: PreTrainedModel) -> None:
    """Undo `fuse_norms`."""
    for module in model.modules():
        if is_fused_norm(module):
            del module.forward


def _variant_key(norm: nn.Module) -> tuple[type, str]:
    """Return a key that is equal for norms of one class, settings and shape, so that only one of them is tested."""
    settings = {name: value for name, value in vars(norm).items() if isinstance(value, int | float | str)}
    return type(norm), str([settings, [weight.shape for weight in norm.parameters()]])


def _fused_forward(kernel: _NormKernel, norm: nn.Module, hidden: Tensor) -> Tensor:
    """Apply the norm with the kernel, or with the norm's own code if the input's dtype or shape is not the weight's."""
    weight = cast(Tensor, norm.weight)
    # The kernels need one dtype. Given two, the model's code decides which the result has.
    if hidden.dtype != weight.dtype or hidden.shape[-weight.ndim :] != weight.shape:
        return type(norm).forward(norm, hidden)
    epsilon = norm.variance_epsilon if hasattr(norm, "variance_epsilon") else norm.eps
    return kernel(hidden, weight, cast(float, epsilon))


def _torch_kernel(hidden: Tensor, weight: Tensor, epsilon: float) -> Tensor:
    """Return the RMS norm of `hidden`, computed by torch's own `rms_norm`."""
    return rms_norm(hidden, weight.shape, weight, epsilon)


def _cpu_kernel(hidden: Tensor, weight: Tensor, epsilon: float) -> Tensor:
    """Return the RMS norm of `hidden`, computed by the C kernel if it supports the inputs, and otherwise by torch.

    On a CPU, torch's `rms_norm` is several operations.
    """
    if weight.ndim == 1 and epsilon is not None and fused_ops.supports(hidden):
        return fused_ops.rms_norm(hidden, weight, epsilon)
    return _torch_kernel(hidden, weight, epsilon)


def _is_standard(norm: nn.Module) -> bool:
    """Return whether the norm takes one input, has one weight, and computes what torch's `rms_norm` does."""
    if [name for name, _ in norm.named_parameters()] != ["weight"] or type(norm).forward.__code__.co_argcount != 2:
        return False
    try:
        _check_kernel(_torch_kernel, norm, torch.device("cpu"), torch.float32)
    except (NotImplementedError, AttributeError, RuntimeError):
        return False
    return True


def _check_kernel(kernel: _NormKernel, norm: nn.Module, device: torch.device, dtype: torch.dtype) -> None:
    """Raise unless the kernel agrees with the norm's own code, on random inputs and a random weight."""
    generator = torch.Generator().manual_seed(0)
    shape = cast(Tensor, norm.weight).shape
    weight = torch.randn(*shape, generator=generator)
    hidden = torch.randn(1, 3, *shape, generator=generator)
    hidden[0, 0] *= 1e-3  # On so small a row, a wrong epsilon shows.
    hidden[0, 1, ..., 0] = 3000  # Real models have such activations.

    def run_with_weight(forward: Callable[..., Tensor], hidden: Tensor, weight: Tensor) -> Tensor:
        # deepcopy takes what it finds in its memo as already copied, so the copy gets this weight.
        return forward(copy.deepcopy(norm, {id(norm.weight): weight}), hidden)

    fused = partial(run_with_weight, partial(_fused_forward, kernel))
    plain = partial(run_with_weight, type(norm).forward)
    require_same_function(fused, plain, hidden.to(device, dtype), weight.to(device, dtype))
