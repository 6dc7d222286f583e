"""Chooses among kernels for recurrent and convolution layers: flash-linear-attention, mamba-ssm and causal-conv1d.

transformers calls such a kernel wherever its package is installed, even on a CPU, where it cannot run. So each is
replaced by a `_Dispatcher`, which uses the kernel on a GPU once it has agreed with transformers' own torch code. Where
there is no kernel, an optimised version of that code is tested in the same way.

The functions are globals of transformers' modules. They are put back once the last of our models that uses them is
garbage collected.
"""

import importlib
import inspect
import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from aapo import upstream
from aapo.devices.precision import weights_cast_to
from aapo.devices.profiles import device_profile
from aapo.kernels.self_test import NotApplicable, SelfTestResult, require_close, try_fast_path
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.padded import CachedBatch, forward_groups
from aapo.models.fusion.recurrent import LayerFunction, optimised_version
from aapo.models.probe.baseline import PROBE_GROUPS

_PIP_NAMES = {"fla": "flash-linear-attention"}

_Arguments = tuple[tuple[Any, ...], dict[str, Any]]


class _Dispatcher:
    """Replaces a function in a transformers module, and calls the implementation that is approved for the device."""

    def __init__(self, function: LayerFunction, description: upstream.OptionalKernel) -> None:
        self.kernel = function
        self.torch_function = description.torch_function
        self.is_installed = description.is_installed
        self.package = description.package
        self.name = self.torch_function.__name__
        self._torch_parameters = inspect.signature(self.torch_function).parameters
        self.approved: dict[str, LayerFunction] = {}  # For each type of device, this has passed its self-test there.
        self.recorded_calls: dict[str, _Arguments] | None = None  # Calls are recorded unless this is None.

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Call the implementation that is approved for the arguments' device, or else transformers' torch code.

        While `recorded_calls` is not None, a copy of the arguments is also kept there.
        """
        if self.recorded_calls is not None:
            # One call is kept for each combination of options and of tensors that need a gradient.
            key = str(_map_tensors(lambda tensor: tensor.requires_grad, (args, kwargs)))
            self.recorded_calls.setdefault(key, _map_tensors(_copy_with_strides, (args, kwargs)))
        device = next(arg for arg in (*args, *kwargs.values()) if torch.is_tensor(arg)).device
        return self.approved.get(device.type, self.call_torch_function)(*args, **kwargs)

    def call_torch_function(self, *args: Any, **kwargs: Any) -> Any:
        """Call transformers' own torch code."""
        return self._call_without_kernel_kwargs(self.torch_function, *args, **kwargs)

    def candidate(self, has_cuda_kernels: bool) -> LayerFunction | None:
        """Return the implementation to test: the kernel if it can run, or else optimised torch code, or else None."""
        if has_cuda_kernels and self.is_installed:
            return self.kernel
        optimised = optimised_version(self.torch_function)
        return partial(self._call_without_kernel_kwargs, optimised) if optimised else None

    def _call_without_kernel_kwargs(self, function: LayerFunction, *args: Any, **kwargs: Any) -> Any:
        """Call `function`, leaving out the keyword arguments that the model passes only for the kernel."""
        return function(*args, **{name: value for name, value in kwargs.items() if name in self._torch_parameters})


def enable_layer_kernels(
    model: PreTrainedModel, capabilities: Capabilities, device: torch.device, dtype: torch.dtype
) -> list[SelfTestResult]:
    """Test faster implementations of the model's recurrent and convolution layers, and switch on those that pass.

    Return a result that says whether all their kernels are available, followed by that of each test that failed. The
    list is empty if the model has no such layers. The choice holds for every model of that family in this process.
    """
    dispatchers = _install_dispatchers(model)
    if not dispatchers:
        return []
    has_cuda_kernels = device_profile(device).has_cuda_kernels
    failures = []

    def test_candidates() -> None:
        for dispatcher in dispatchers:
            dispatcher.approved.pop(device.type, None)
        with without_layer_kernels(model):
            recorded = _record_calls(model, capabilities, dispatchers, dtype)
        for dispatcher, calls in recorded.items():
            if candidate := dispatcher.candidate(has_cuda_kernels):
                self_test = partial(_check_candidate, candidate, dispatcher, calls, device)
                result = try_fast_path("layer-kernels", self_test, f"{dispatcher.name} runs as transformers wrote it")
                if result:
                    dispatcher.approved[device.type] = candidate
                else:
                    failures.append(result)
        if not has_cuda_kernels:
            raise NotApplicable("they need CUDA")
        if missing := sorted({dispatcher.package for dispatcher in recorded if not dispatcher.is_installed}):
            names = (_PIP_NAMES.get(package, package.replace("_", "-")) for package in missing)
            raise NotImplementedError(f"their kernels are not installed (pip install {' '.join(names)})")

    overall = try_fast_path("layer-kernels", test_candidates, "Recurrent or convolution layers run as torch operations")
    return [overall, *failures]


@contextmanager
def without_layer_kernels(model: PreTrainedModel) -> Iterator[None]:
    """Run the model's recurrent and convolution layers as transformers' own torch code inside this context."""
    previous = {dispatcher: dispatcher.approved for dispatcher in _install_dispatchers(model)}
    for dispatcher in previous:
        dispatcher.approved = {}
    try:
        yield
    finally:
        for dispatcher, approved in previous.items():
            dispatcher.approved = approved


def _install_dispatchers(model: PreTrainedModel) -> list[_Dispatcher]:
    """Put a `_Dispatcher` in place of each function with an optional kernel in the model's `modeling_*.py` modules.

    Return all dispatchers in those modules, including earlier ones. They stay while the model or a copy of it lives.
    """
    dispatchers = []
    for module_name in {type(layer).__module__ for layer in model.modules()}:
        if "modeling_" not in module_name:
            continue
        lease = _take_lease(module_name)  # This comes first, so that no earlier lease can end during the loop.
        python_module = sys.modules[module_name]
        for name, value in vars(python_module).items():
            if description := upstream.find_optional_kernel(value):
                value = _Dispatcher(value, description)
                setattr(python_module, name, value)
            if isinstance(value, _Dispatcher):
                dispatchers.append(value)
                vars(model).setdefault("dispatcher_leases", set()).add(lease)
    return dispatchers


class _Lease:
    """An object that models hold to keep one Python module's dispatchers installed.

    All models that use the module share one lease. When it is garbage collected, the original functions are put back.
    """

    def __init__(self, module_name: str) -> None:
        self.module_name = module_name
        weakref.finalize(self, _remove_dispatchers, importlib.import_module(module_name))

    def __reduce__(self) -> tuple[object, ...]:
        """Make a copied or unpickled model share this lease."""
        return _take_lease, (self.module_name,)


_leases: weakref.WeakValueDictionary[str, _Lease] = weakref.WeakValueDictionary()


def _take_lease(module_name: str) -> _Lease:
    """Return the `_Lease` that keeps this Python module's dispatchers installed, making one if no model holds it."""
    lease = _leases[module_name] = _leases.get(module_name) or _Lease(module_name)
    return lease


def _remove_dispatchers(python_module: ModuleType) -> None:
    """Put transformers' original function back in place of each `_Dispatcher` in the module."""
    for name, value in list(vars(python_module).items()):
        if isinstance(value, _Dispatcher):
            setattr(python_module, name, value.kernel)


def _record_calls(
    model: PreTrainedModel, capabilities: Capabilities, dispatchers: list[_Dispatcher], dtype: torch.dtype
) -> dict[_Dispatcher, list[_Arguments]]:
    """Run the model on test tokens as the update and the sampler do, and return the calls that each dispatcher got.

    Each call is an (args, kwargs) pair. Dispatchers that were not called are left out.
    """
    for dispatcher in dispatchers:
        dispatcher.recorded_calls = {}
    try:
        with weights_cast_to(dtype):
            with (
                torch.enable_grad(),
                model.get_input_embeddings().register_forward_hook(_require_output_grad),
                # Only the arguments are wanted, so nothing is kept for a backward pass.
                torch.autograd.graph.saved_tensors_hooks(lambda _: None, lambda _: torch.empty(0)),
            ):
                forward_groups(model, PROBE_GROUPS, model.device, "logits", share_prompts=False)
                if capabilities.shares_prompts:
                    forward_groups(model, PROBE_GROUPS, model.device, "logits", share_prompts=True)
            if capabilities.has_cache:
                with torch.no_grad():
                    batch = CachedBatch(model, model.device, "last logits")
                    batch.prefill([PROBE_GROUPS[0].prompt] * 2)
                    batch.feed(torch.tensor([[4], [8]], device=model.device))
        return {
            dispatcher: list(dispatcher.recorded_calls.values())
            for dispatcher in dispatchers
            if dispatcher.recorded_calls
        }
    finally:
        for dispatcher in dispatchers:
            dispatcher.recorded_calls = None


def _require_output_grad(_module: nn.Module, _inputs: object, output: Tensor) -> Tensor:
    """Make a module's output require a gradient even if its weights are frozen. This is a forward hook."""
    return output if output.requires_grad else output.detach().requires_grad_().clone()


def _map_tensors(convert: Callable[[Tensor], object], call: _Arguments) -> _Arguments:
    """Return the (args, kwargs) of a call with `convert` applied to each argument that is a tensor."""

    def convert_if_tensor(value: object) -> object:
        return convert(value) if isinstance(value, Tensor) else value

    args, kwargs = call
    return tuple(map(convert_if_tensor, args)), {name: convert_if_tensor(value) for name, value in kwargs.items()}


def _copy_with_strides(tensor: Tensor, device: torch.device | None = None) -> Tensor:
    """Return a detached copy with the same strides, because the kernels accept only certain strides.

    The copy requires a gradient if the tensor does and gradients are enabled.
    """
    extent = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    memory = tensor.detach().as_strided([extent], [1]).to(device or tensor.device, copy=True)
    copied = memory.as_strided(tensor.shape, tensor.stride()).detach()
    return copied.requires_grad_(tensor.requires_grad and torch.is_grad_enabled())


@torch.enable_grad()
def _check_candidate(
    candidate: LayerFunction, dispatcher: _Dispatcher, calls: list[_Arguments], device: torch.device
) -> None:
    """Raise unless the candidate agrees with transformers' torch code on each of the recorded calls."""
    for call in calls:
        actual = _replay_call(candidate, call, device)
        expected = _replay_call(dispatcher.call_torch_function, call, device)
        for actual_tensor, expected_tensor in zip(actual, expected, strict=True):
            require_close(actual_tensor, expected_tensor, dispatcher.name, tolerance=0.05)


def _replay_call(function: LayerFunction, call: _Arguments, device: torch.device) -> list[Tensor]:
    """Call `function` on copies of the recorded arguments on `device`, and return the tensors to compare.

    These are its outputs, followed by the gradients of those inputs that require one. If none does and there is only
    one output, the inputs follow instead, since the function may have updated a state in place.
    """
    args, kwargs = _map_tensors(partial(_copy_with_strides, device=device), call)
    inputs = [value for value in (*args, *kwargs.values()) if torch.is_tensor(value)]
    result = function(*args, **kwargs)
    outputs = [result] if torch.is_tensor(result) else [value for value in result if torch.is_tensor(value)]
    differentiable = [tensor for tensor in inputs if tensor.requires_grad]
    if not differentiable:
        # A second output is the new state. Without one, the state is among the inputs.
        return outputs if len(outputs) > 1 else [*outputs, *inputs]
    loss = torch.stack([output.float().square().sum() for output in outputs]).sum()
    return [*outputs, *torch.autograd.grad(loss, differentiable, materialize_grads=True)]
