"""Every use of another library's private names, so that a change upstream is met in one place.

Each function looks its name up when it is called, and its docstring says what happens if the name is gone. No other
module may use such a name. tests/test_upstream.py checks that, and tests each function with and without its name.
"""

import asyncio
import inspect
import sys
import traceback
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from pkgutil import resolve_name
from types import FunctionType, SimpleNamespace
from typing import TYPE_CHECKING, Any

from aapo.errors import AapoError

if TYPE_CHECKING:
    from torch import Tensor, nn
    from transformers import BatchEncoding, PreTrainedConfig, PreTrainedModel, PreTrainedTokenizerBase
    from vllm import LLM

_Function = Callable[..., Any]


def _find(path: str) -> Any:
    """Import and return what a path such as "package.module:Class.method" names, or None if it is gone."""
    try:
        return resolve_name(path)
    except (ImportError, AttributeError):
        return None


def _find_attribute(value: object, path: str) -> Any:
    """Return the attribute that a path such as "engine.core" names, or None if any part of it is gone."""
    for name in path.split("."):
        value = getattr(value, name, None)
    return value


# torch


def cpu_attention_operators() -> tuple[_Function, _Function] | None:
    """Return the forward and backward operators behind `scaled_dot_product_attention` on a CPU.

    They also give the log-sum-exp, which no public function does. If either operator is gone, this returns None, and
    attention is done in tiles.
    """
    forward = _find("torch:ops.aten._scaled_dot_product_flash_attention_for_cpu")
    backward = _find("torch:ops.aten._scaled_dot_product_flash_attention_for_cpu_backward")
    return (forward, backward) if forward and backward else None


def onednn_linear_operators() -> tuple[_Function, _Function] | None:
    """Return oneDNN's operators that reorder a linear layer's weight, and that multiply by such a weight.

    If either is gone, this returns None, and the sampler keeps its ordinary linear layers.
    """
    reorder = _find("torch:ops.mkldnn._reorder_linear_weight")
    multiply = _find("torch:ops.mkldnn._linear_pointwise")
    return (reorder, multiply) if reorder and multiply else None


def intercept_operators(handler: _Function) -> AbstractContextManager[object] | None:
    """Return a context in which `handler(operator, args, kwargs)` is called in place of each of torch's operators.

    It uses `TorchDispatchMode`. If that is gone, this returns None, and no CPU graph is recorded.
    """
    base = _find("torch.utils._python_dispatch:TorchDispatchMode")
    return _interceptor_class(base)(handler) if base else None


@cache
def _interceptor_class(base: type) -> type:
    """Return a subclass of `base`, which is `TorchDispatchMode`, that hands each operator's call to a handler."""

    class Interceptor(base):
        def __init__(self, handler: _Function) -> None:
            super().__init__()
            self.handler = handler

        def __torch_dispatch__(self, func: object, types: object, args: object = (), kwargs: object = None) -> object:
            return self.handler(func, args, kwargs or {})

    return Interceptor


def writes_to_arguments(operator: object) -> bool | None:
    """Return whether one of torch's operators changes a tensor that it is given.

    It reads the operator's `_schema`. If that is gone, this returns None, and no CPU graph is replayed.
    """
    return _find_attribute(operator, "_schema.is_mutable")


# transformers: running a model


def attention_implementation(config: "PreTrainedConfig") -> str | None:
    """Return the config's `_attn_implementation`. If that is gone, this returns None, and sequences are not packed."""
    return _find_attribute(config, "_attn_implementation")


def set_attention_implementation(config: "PreTrainedConfig", name: str) -> None:
    """Set the config's `_attn_implementation`. If that is gone, this does nothing.

    The public `set_attn_implementation` judges a model by its source code, and also changes a vision encoder.
    """
    if attention_implementation(config):
        config._attn_implementation = name


def takes_dynamic_cache(model: "PreTrainedModel") -> bool:
    """Return whether `generate` would give the model a `DynamicCache`, as `_supports_default_dynamic_cache` says.

    If that is gone, this returns False, and the model makes its own cache.
    """
    supports = _find_attribute(model, "_supports_default_dynamic_cache")
    return bool(supports and supports())


def block_class_names(model: "PreTrainedModel") -> Collection[str]:
    """Return the class names of the model's transformer blocks, which `_no_split_modules` lists.

    If that is gone, the result is empty, and blocks are found only by their base class.
    """
    return _find_attribute(model, "_no_split_modules") or ()


def is_stateful(model: "PreTrainedModel") -> bool:
    """Return whether the model keeps a recurrent state. If `_is_stateful` is gone, the config's layer types decide."""
    answer = _find_attribute(model, "_is_stateful")
    if answer is None:
        layer_types = getattr(model.config.get_text_config(), "layer_types", None) or []
        return not {"linear_attention", "mamba", "hybrid"}.isdisjoint(layer_types)
    return answer


@dataclass(frozen=True)
class OptionalKernel:
    """A function of transformers that calls a package's kernel if that is installed, and otherwise torch code."""

    torch_function: _Function
    package: str
    is_installed: bool


def find_optional_kernel(function: object) -> OptionalKernel | None:
    """Return an `OptionalKernel` if transformers made the function to call an optional kernel, and otherwise None.

    Such functions come from `use_kernel_func_from_hub_with_fallback`, and this reads their closure. If its variables
    are gone, this returns None, and transformers alone chooses between the kernel and its torch code.
    """
    from torch import nn

    if isinstance(function, nn.Module):  # The package `kernels` wraps it once more, in a module.
        for inner in inspect.getclosurevars(type(function).forward).nonlocals.values():
            if kernel := find_optional_kernel(inner):
                return kernel
    elif inspect.isfunction(function):
        names = ("torch_function", "package", "is_new_implementation")
        if set(names) <= set(function.__code__.co_freevars):
            closure = inspect.getclosurevars(function).nonlocals
            return OptionalKernel(*(closure[name] for name in names))
    return None


def find_global_used_by(function: _Function, name: str) -> Any:
    """Return the global of this name that the function's own code uses. If it uses none, this returns None."""
    if inspect.isfunction(function) and name in function.__code__.co_names:
        return function.__globals__.get(name)
    return None


def copy_with_global(function: FunctionType, name: str, value: object) -> FunctionType:
    """Return a copy of the function that sees `value` as the global `name`. The function's module is not changed."""
    namespace = {**function.__globals__, name: value}
    copied = FunctionType(function.__code__, namespace, function.__name__, function.__defaults__, function.__closure__)
    copied.__kwdefaults__ = function.__kwdefaults__
    return copied


# transformers: tokenizers


def check_each_encoding(tokenizer: "PreTrainedTokenizerBase", check: Callable[["BatchEncoding"], None]) -> None:
    """Make the tokenizer pass all that it encodes to `check`. If `_encode_plus` is gone, nothing is checked."""
    if _find_attribute(type(tokenizer), "_encode_plus"):
        tokenizer._encode_plus = partial(_encode_and_check, tokenizer, check)


def _encode_and_check(tokenizer: "PreTrainedTokenizerBase", check: _Function, *args: Any, **kwargs: Any) -> Any:
    """Encode with the tokenizer's own `_encode_plus`, pass the result to `check`, and return it."""
    encoded = type(tokenizer)._encode_plus(tokenizer, *args, **kwargs)
    check(encoded)
    return encoded


def server_response_template(model_type: str) -> dict[str, Any] | None:
    """Return the response template that `transformers serve` has for this type of model, if it has one.

    If `get_response_template` is gone, this returns None, and a model that needs a template must be given one.
    """
    if get_template := _find("transformers.cli.serving.utils:get_response_template"):
        with suppress(AttributeError, TypeError):
            return get_template(None, SimpleNamespace(config=SimpleNamespace(model_type=model_type)))
    return None


# transformers and the hub: downloading, loading and saving


@contextmanager
def hub_offline() -> Iterator[None]:
    """Put the hub's client in offline mode inside this context, also for the libraries that call it.

    It sets `constants.HF_HUB_OFFLINE`. If that is gone, the client retries for minutes before it reads its cache.
    """
    with _replacing(_find("huggingface_hub.constants"), "HF_HUB_OFFLINE", lambda _: True):
        yield


@contextmanager
def _replacing(owner: object, name: str, make_replacement: Callable[[Any], object]) -> Iterator[None]:
    """Replace an attribute by `make_replacement(original)` inside this context. If it is gone, do nothing."""
    original = _find_attribute(owner, name)
    if original is None:
        yield
        return
    setattr(owner, name, make_replacement(original))
    try:
        yield
    finally:
        setattr(owner, name, original)


def download_remote_code(repository: str, file: str, revision: str | None) -> None:
    """Download one of a model's Python files and those that it imports, without running them.

    If `get_cached_module_file` is gone, only the file itself is downloaded, and loading names any that is missing.
    """
    from huggingface_hub import hf_hub_download

    download = _find("transformers.dynamic_module_utils:get_cached_module_file") or hf_hub_download
    download(repository, file, revision=revision)


def weight_conversions(model: "PreTrainedModel") -> list[object] | None:
    """Return the renamings and fusions that loading applied. If `_weight_conversions` is gone, this returns None."""
    return _find_attribute(model, "_weight_conversions")


def set_weight_conversions(model: "PreTrainedModel", conversions: list[object] | None) -> None:
    """Set the conversions that saving undoes. With None, it undoes those that are usual for the model's family.

    If `_weight_conversions` is gone, this has no effect, and an export may have to keep the layout in memory.
    """
    model._weight_conversions = conversions


def revert_weight_conversions(model: "PreTrainedModel", weights: dict[str, "Tensor"]) -> dict[str, "Tensor"]:
    """Return the weights with the names and shapes that they have in the model's files.

    If `revert_weight_conversion` is gone, weights that loading did not convert are returned as they are. For others
    this raises `AapoError`, so that an export keeps the layout in memory, and vLLM is not given wrong weights.
    """
    if revert := _find("transformers.core_model_loading:revert_weight_conversion"):
        return revert(model, weights)
    if weight_conversions(model) == []:
        return weights
    raise AapoError(
        f"This version of transformers cannot give a {type(model).__name__}'s weights the layout of its files. "
        "Upgrade aapo, or install an earlier transformers."
    )


def make_is_loaded(model: "PreTrainedModel") -> Callable[[str], bool] | None:
    """Return a function that says whether transformers loads a checkpoint's tensor of a given name into the model.

    It uses `conversion_mapping` and `core_model_loading`. If they have changed, this returns None, and an export holds
    only the model's own weights. The public loading report will not do, because it hides tensors such as "mtp.*".
    """
    get_conversions = _find("transformers.conversion_mapping:get_model_conversion_mapping")
    loading = _find("transformers.core_model_loading")
    state_dict, prefix = model.state_dict(), model.base_model_prefix

    def is_loaded(name: str) -> bool:
        if loading.rename_source_key(name, renamings, converters, prefix, state_dict)[0] in state_dict:
            return True
        return loading.rename_source_key(name, [], [], prefix, state_dict)[0] in state_dict

    with suppress(AttributeError, TypeError):
        conversions = get_conversions(model)
        renamings = [one for one in conversions if isinstance(one, loading.WeightRenaming)]
        converters = [one for one in conversions if isinstance(one, loading.WeightConverter)]
        if is_loaded(next(iter(state_dict))):
            return is_loaded
    return None


def tied_weight_names(model: "PreTrainedModel") -> Mapping[str, str]:
    """Map the name of each weight that may be tied, such as the LM head's, to the name of the weight that it shares.

    If `all_tied_weights_keys` is gone, the result is empty, and no weight counts as tied.
    """
    return _find_attribute(model, "all_tied_weights_keys") or {}


def hide_adapter_and_quantiser(model: "PreTrainedModel") -> None:
    """Change the model so that a later `save_pretrained` ignores its adapter and quantiser. This saves nothing itself.

    It sets `_hf_peft_config_loaded` and `hf_quantizer`. If they are gone, this has no effect, and a model with an
    adapter or a quantiser is saved as a folder that is refused when it is loaded.
    """
    model._hf_peft_config_loaded = False
    model.hf_quantizer = None


# asyncio


def leave_current_task(loop: asyncio.AbstractEventLoop) -> None:
    """Make the loop forget the task that it is running, so that another thread can run its other tasks.

    If `asyncio._leave_task` is gone, this does nothing. Only Python 3.13 and earlier need it, and they all have it.
    """
    leave_task = _find("asyncio:_leave_task")
    if leave_task and (task := asyncio.current_task(loop)):
        with suppress(RuntimeError):
            leave_task(loop, task)


# vLLM. tests/sampling/vllm/test_sampler.py checks that the real one has these names.


@contextmanager
def checking_vllm_first_load(check: Callable[["nn.Module", set[str] | None], None]) -> Iterator[None]:
    """Make a vLLM engine that starts inside this context call `check(model, loaded_names)` once its weights load.

    A quantised model is not checked. It wraps `DefaultModelLoader.track_weights_loading`. If that is gone, only vLLM's
    own check is made.
    """

    def wrap(original: _Function) -> _Function:
        def track(loader: object, model: "nn.Module", loaded: set[str] | None, quantized: bool = False) -> None:
            if not quantized:
                check(model, loaded)
            original(loader, model, loaded, quantized=quantized)

        return track

    loader_class = _find("vllm.model_executor.model_loader.default_loader:DefaultModelLoader")
    with _replacing(loader_class, "track_weights_loading", wrap):
        yield


def reload_vllm_weights(llm: "LLM", model: "nn.Module", weights: Iterable[tuple[str, "Tensor"]]) -> set[str] | None:
    """Load weights into the engine, whose model is `model`, and return the names of those that it loaded.

    It calls the worker's `reload_weights`, and takes the names from the model's `load_weights`. It returns None if the
    model reports no names, or if `load_weights` is never called. If `reload_weights` is gone, vLLM raises an error.
    """
    original = model.load_weights
    results: list[set[str] | None] = []

    def load_and_record(weights: object) -> set[str] | None:
        results.append(original(weights))  # type: ignore[operator]
        return results[-1]

    vars(model)["load_weights"] = load_and_record
    try:
        llm.collective_rpc("reload_weights", kwargs={"weights_iterator": weights})
    finally:
        del model.load_weights
    return results[0] if results else None


def repack_vllm_lm_head(model: "nn.Module") -> None:
    """Renew the packed weight that vLLM's LM head uses on a CPU. A reload leaves it stale if the weight is tied.

    If `ParallelLMHead` is gone, this raises `AapoError`, since vLLM might sample from the old weights.
    """
    head_class = _find("vllm.model_executor.layers.vocab_parallel_embedding:ParallelLMHead")
    if head_class is None:
        raise AapoError("this version's LM head cannot be updated on a CPU")
    for layer in model.modules():
        if isinstance(layer, head_class):
            layer.quant_method.process_weights_after_loading(layer)


def shut_down_vllm(llm: "LLM", keep_process_group: bool) -> None:
    """Shut down the engine's core, or only its executor if the ranks' process group must be kept.

    `LLM` has no public method for this. If the private `shutdown` is gone, this does nothing, and garbage collection
    frees what it can.
    """
    path = "engine_core.model_executor.shutdown" if keep_process_group else "shutdown"
    if shut_down := _find_attribute(llm, f"llm_engine.engine_core.{path}"):
        shut_down()


def shut_down_half_started_vllm(error: Exception) -> None:
    """Shut down the executor of a vLLM engine whose constructor raised this error, by finding it in the traceback.

    If `model_executor` or `driver_worker` is gone, this does nothing, and garbage collection frees what it can.
    """
    instances = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    candidates = [getattr(instance, "model_executor", instance) for instance in instances]
    if executor := next((one for one in candidates if hasattr(one, "driver_worker")), None):
        with suppress(Exception):  # It may lack parts that its shutdown expects.
            executor.shutdown()


def vllm_pool_bytes() -> int:
    """Return the bytes that the allocator of vLLM's sleep mode holds. If `CuMemAllocator` is gone, this returns 0."""
    get_usage = _find_vllm_allocator_method("get_current_usage")
    return get_usage() if get_usage else 0


def release_vllm_pools() -> None:
    """Free the pools of vLLM's sleep mode. If this version of vLLM has no way to, they last until the process ends."""
    if release := _find_vllm_allocator_method("release_pools"):
        release()


def _find_vllm_allocator_method(name: str) -> _Function | None:
    """Return a method of the allocator of vLLM's sleep mode, or None if no engine has made that allocator."""
    return _find_attribute(sys.modules.get("vllm.device_allocator.cumem"), f"CuMemAllocator.instance.{name}")
