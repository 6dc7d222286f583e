"""The field's kernels for recurrent and convolution layers: flash-linear-attention, mamba-ssm and causal-conv1d.

transformers calls one wherever its package is installed, even on a CPU, where it cannot run. Here each stands
behind a switch, and is used on a GPU once it has agreed with transformers' own torch code. Where there is no kernel,
a leaner form of that code is tried in the same way.
"""

import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from aapo.devices.precision import with_weights_in
from aapo.devices.profiles import device_profile
from aapo.kernels.self_test import NotApplicable, SelfTestResult, require_close, try_fast_path
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.padded import CachedRows, predicting
from aapo.models.fusion.recurrent import Function, leaner_form
from aapo.models.probe.plain_path import TREES

_DISTRIBUTIONS = {"fla": "flash-linear-attention"}

Arguments = tuple[tuple[Any, ...], dict[str, Any]]


class _Switch:
    def __init__(self, function: Any, closure: dict[str, Any]) -> None:
        self.kernel, self.plain = function, closure["torch_function"]
        self.is_installed, self.package = closure["is_new_implementation"], closure["package"]
        self.name, self._accepted = self.plain.__name__, inspect.signature(self.plain).parameters
        self.trusted: dict[str, Function] = {}  # for each type of device, what has passed its trial there
        self.examples: dict[str, Arguments] | None = None  # while it is a dictionary, it is filled

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.examples is not None:
            kind = tree_map_only(Tensor, lambda tensor: tensor.requires_grad, (args, kwargs))
            self.examples.setdefault(str(kind), tree_map_only(Tensor, _copy, (args, kwargs)))
        device = next(leaf for leaf in (*args, *kwargs.values()) if torch.is_tensor(leaf)).device
        return self.trusted.get(device.type, self.plainly)(*args, **kwargs)

    def plainly(self, *args: Any, **kwargs: Any) -> Any:
        return self._call(self.plain, *args, **kwargs)

    def faster(self, has_kernels: bool) -> Function | None:
        if has_kernels and self.is_installed:
            return self.kernel
        leaner = leaner_form(self.plain)
        return leaner and partial(self._call, leaner)

    def _call(self, function: Function, *args: Any, **kwargs: Any) -> Any:
        """A model passes on arguments that only the kernel takes."""
        return function(*args, **{name: value for name, value in kwargs.items() if name in self._accepted})


def guard_layer_kernels(model: Any) -> list[_Switch]:
    switches = []
    for home in {sys.modules[type(module).__module__] for module in model.modules()}:
        for name, function in vars(home).items() if "modeling_" in home.__name__ else ():
            if closure := _fallback_closure(function):
                setattr(home, name, function := _Switch(function, closure))
            if isinstance(function, _Switch):
                switches.append(function)
    return switches


@contextmanager
def without_layer_kernels(model: Any) -> Iterator[None]:
    before = {switch: switch.trusted for switch in guard_layer_kernels(model)}
    for switch in before:
        switch.trusted = {}
    try:
        yield
    finally:
        for switch, trusted in before.items():
            switch.trusted = trusted


def _fallback_closure(function: Any) -> dict[str, Any] | None:
    """What transformers' `use_kernel_func_from_hub_with_fallback` chose between, if it made this function."""
    if isinstance(function, torch.nn.Module):  # the package `kernels` wraps it once more
        inner = inspect.getclosurevars(type(function).forward).nonlocals.values()
        return next(filter(None, map(_fallback_closure, inner)), None)
    if inspect.isfunction(function) and "is_new_implementation" in function.__code__.co_freevars:
        return dict(inspect.getclosurevars(function).nonlocals)
    return None


def try_layer_kernels(
    model: Any, capabilities: Capabilities, device: torch.device, dtype: torch.dtype
) -> list[SelfTestResult]:
    switches = guard_layer_kernels(model)
    if not switches:
        return []

    has_kernels, outcomes = device_profile(device).has_cuda_kernels, list[SelfTestResult]()

    def trial() -> None:
        for switch in switches:
            switch.trusted.pop(device.type, None)
        with without_layer_kernels(model):
            used = _examples(model, capabilities, switches, dtype)
        for switch, examples in used.items():
            if faster := switch.faster(has_kernels):
                instead = f"{switch.name} runs as transformers wrote it"
                outcomes.append(
                    try_fast_path("layer-kernels", partial(_compare, faster, switch, examples, device), instead)
                )
                switch.trusted |= {device.type: faster} if outcomes[-1] else {}
        if not has_kernels:
            raise NotApplicable("they need CUDA")
        if missing := sorted({switch.package for switch in used if not switch.is_installed}):
            names = (_DISTRIBUTIONS.get(package, package.replace("_", "-")) for package in missing)
            raise NotImplementedError(f"their kernels are not installed (pip install {' '.join(names)})")

    whole = try_fast_path("layer-kernels", trial, "Recurrent or convolution layers run as torch operations")
    return [whole, *(outcome for outcome in outcomes if not outcome)]


def _examples(
    model: Any, capabilities: Capabilities, switches: list[_Switch], dtype: torch.dtype
) -> dict[_Switch, list[Arguments]]:
    """The arguments that this model gives each function, in an update and in sampling."""
    for switch in switches:
        switch.examples = {}
    embeddings = model.get_input_embeddings()
    try:
        with with_weights_in(dtype):
            with torch.enable_grad(), embeddings.register_forward_hook(lambda _, __, output: _with_gradient(output)):
                for share in {False, capabilities.shares_prompts}:
                    # Only the arguments are wanted, so nothing is kept for a backward pass.
                    with torch.autograd.graph.saved_tensors_hooks(lambda _: None, lambda _: torch.empty(0)):
                        predicting(model, TREES, model.device, "logits", share)
            if capabilities.has_cache:
                with torch.no_grad():
                    rows = CachedRows(model, model.device, "last logits")
                    rows.begin([TREES[0].prompt] * 2)
                    rows.feed(torch.tensor([[4], [8]], device=model.device))
        return {switch: list(switch.examples.values()) for switch in switches if switch.examples}
    finally:
        for switch in switches:
            switch.examples = None


def _with_gradient(embedded: Tensor) -> Tensor:
    return embedded if embedded.requires_grad else embedded.detach().requires_grad_().clone()


def _copy(tensor: Tensor, device: torch.device | None = None) -> Tensor:
    """With its strides, about which the kernels are particular."""
    extent = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    memory = tensor.detach().as_strided([extent], [1]).to(device or tensor.device, copy=True)
    copied = memory.as_strided(tensor.shape, tensor.stride()).detach()
    return copied.requires_grad_(tensor.requires_grad and torch.is_grad_enabled())


@torch.enable_grad()
def _compare(faster: Function, switch: _Switch, examples: list[Arguments], device: torch.device) -> None:
    def results(function: Function, example: Arguments) -> list[Tensor]:
        """Its outputs, and the gradients of its inputs or, in sampling, the states that it overwrites."""
        args, kwargs = tree_map_only(Tensor, partial(_copy, device=device), example)
        inputs = [leaf for leaf in tree_leaves((args, kwargs)) if torch.is_tensor(leaf)]
        outputs = [leaf for leaf in tree_leaves(function(*args, **kwargs)) if torch.is_tensor(leaf)]
        if not (leaves := [tensor for tensor in inputs if tensor.requires_grad]):
            return outputs if len(outputs) > 1 else [*outputs, *inputs]  # a second output is the new state
        loss = torch.stack([output.float().square().sum() for output in outputs]).sum()
        return [*outputs, *torch.autograd.grad(loss, leaves, materialize_grads=True)]

    for example in examples:
        for ours, plain in zip(results(faster, example), results(switch.plainly, example), strict=True):
            require_close(ours, plain, switch.name, tolerance=0.05)
