"""Switches on each fast path that computes what the model itself computes, and switches them off again."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from transformers import PreTrainedConfig, PreTrainedModel

from aapo import upstream
from aapo.devices.precision import in_float32
from aapo.kernels.attention.transformers_hook import ATTN_IMPLEMENTATION, run_backbone
from aapo.kernels.attention.types import AttentionParams, AttentionShape
from aapo.kernels.self_test import build_fast_path, require_close, try_fast_path
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.packed import PackedBatch
from aapo.models.forward.softmax import with_fused_softmax
from aapo.models.fusion.rms_norm import fuse_norms, unfuse_norms
from aapo.models.fusion.rotary import fuse_rotary, unfuse_rotary
from aapo.models.probe.attention import check_flash_attention, check_masked_attention
from aapo.models.probe.baseline import PROBE_GROUPS, measure_baseline, measure_logit_transform
from aapo.models.probe.baseline_cache import BaselineCache
from aapo.models.probe.layer_kernels import enable_layer_kernels, without_layer_kernels
from aapo.models.probe.plain_path import probe_plain_path


def enable_fast_paths(
    model: PreTrainedModel,
    device: torch.device | None = None,
    dtype: torch.dtype | None = None,
    cache: BaselineCache | None = None,
) -> Capabilities:
    """Test each fast path on the model, switch on those that pass, and return what the model can now do.

    The model is changed in place. It will compute on `device` in `dtype`, and need not be there yet. `cache` keeps its
    baseline outputs between jobs. Raise `AapoError` if the unmodified model's logits are not finite or depend on
    batching.
    """
    device, dtype = device or model.device, dtype or model.dtype
    capabilities = _enable_packing_or_probe_padding(model, device, dtype, cache)
    results = list(capabilities.self_tests)

    without_flash = "Attention is done by torch" if device.type == "cpu" else "Attention is done in tiles"
    flash_results = {
        shape: try_fast_path("flash-attention", partial(check_flash_attention, shape, device, dtype), without_flash)
        for shape in dict.fromkeys(capabilities.layers.values())
    }
    flash_layers = frozenset(layer for layer, shape in capabilities.layers.items() if flash_results[shape])
    results += flash_results.values()

    results += enable_layer_kernels(model, capabilities, device, dtype)
    results.append(try_fast_path("fused-norm", partial(fuse_norms, model, device, dtype), "Norms are not fused"))
    if capabilities.uses_packing:
        results.append(
            try_fast_path(
                "fused-rotation", partial(fuse_rotary, model, device, dtype), "Rotary positions are not fused"
            )
        )
    if transform := capabilities.logit_transform:
        fuse_softmax = partial(with_fused_softmax, transform, device, dtype)
        fused, result = build_fast_path("fused-softmax", fuse_softmax, "Softmax is not fused")
        capabilities = replace(capabilities, logit_transform=fused or transform)
        results.append(result)
    return replace(capabilities, flash_layers=flash_layers, self_tests=tuple(results))


def disable_fast_paths(model: PreTrainedModel, capabilities: Capabilities, keep_fused: bool = False) -> None:
    """Give the model its original attention back and, unless `keep_fused` is set, undo the fused norms and rotation.

    Any kernels for recurrent and convolution layers stay on. `without_layer_kernels` turns those off.
    """
    if capabilities.original_attention:
        upstream.set_attention_implementation(model.config.get_text_config(), capabilities.original_attention)
    if not keep_fused:
        unfuse_norms(model)
        unfuse_rotary(model)


@contextmanager
def original_attention(model: PreTrainedModel, capabilities: Capabilities) -> Iterator[None]:
    """Use the model's original attention for a while, so that it can be called as transformers would call it."""
    with _attn_implementation(model.config.get_text_config(), capabilities.original_attention):
        yield


@contextmanager
def _attn_implementation(config: PreTrainedConfig, name: str | None) -> Iterator[None]:
    """Use the named attention implementation inside this context. None leaves it as it is."""
    previous = upstream.attention_implementation(config)
    if name is None or previous is None:
        yield
        return
    upstream.set_attention_implementation(config, name)
    try:
        yield
    finally:
        upstream.set_attention_implementation(config, previous)


@contextmanager
def _exact_arithmetic(model: PreTrainedModel) -> Iterator[None]:
    """Compute in float32, with transformers' own torch code and no gradient, so that outputs can be compared."""
    with torch.no_grad(), without_layer_kernels(model), in_float32():
        yield


def _enable_packing_or_probe_padding(
    model: PreTrainedModel, device: torch.device, dtype: torch.dtype, cache: BaselineCache | None
) -> Capabilities:
    """Switch the model to packed sequences if that leaves its output unchanged, and return its capabilities.

    If it cannot be packed, the capabilities say which kinds of padded batching work. The baseline outputs are read from
    `cache` if possible, and are stored there if packing works.
    """
    with _exact_arithmetic(model):
        capabilities = Capabilities(measure_logit_transform(model))
    if cache and cache.hidden is not None:
        enable_packing = partial(_enable_packing, model, capabilities, cache.hidden, device, dtype)
        packed, result = build_fast_path("packing", enable_packing)
        if packed:
            return replace(packed, self_tests=(result,))

    with _exact_arithmetic(model):
        baseline = measure_baseline(model)
    enable_packing = partial(_enable_packing, model, capabilities, baseline.hidden, device, dtype)
    packed, result = build_fast_path("packing", enable_packing, f"{type(model).__name__} takes the plain path")
    if packed:
        if cache and baseline.hidden is not None:
            cache.store(baseline.hidden)
        return replace(packed, self_tests=(result,))

    with _exact_arithmetic(model):
        plain = probe_plain_path(model, capabilities, baseline.logits)
    return replace(plain, self_tests=(result, *plain.self_tests))


def _enable_packing(
    model: PreTrainedModel,
    capabilities: Capabilities,
    expected: Tensor | None,
    device: torch.device,
    dtype: torch.dtype,
) -> Capabilities:
    """Switch the model to packed attention, and return the new capabilities.

    Raise, and leave the model unchanged, if it cannot be packed or its hidden states for the packed `PROBE_GROUPS`
    differ from `expected`.
    """
    config = model.config.get_text_config()
    _check_config_allows_packing(model)
    if capabilities.logit_transform is None or expected is None:
        raise NotImplementedError("it transforms its logits by more than a scale and a soft cap")
    batch = _RecordingBatch(model.device)
    with _exact_arithmetic(model):
        with _attn_implementation(config, ATTN_IMPLEMENTATION):
            hidden = run_backbone(model, batch.tokens, batch.positions, batch)[batch.logit_indices]
        require_close(hidden[: len(expected)], expected, "its output on packed sequences")
    _check_windows(config, batch.layer_shapes)
    if device.type != "cpu":
        for shape in {shape for _, shape in batch.layer_shapes}:
            check_masked_attention(shape, device, dtype)
    original = upstream.attention_implementation(config)
    upstream.set_attention_implementation(config, ATTN_IMPLEMENTATION)
    return replace(capabilities, uses_packing=True, layers=dict(batch.layer_shapes), original_attention=original)


def _check_config_allows_packing(model: PreTrainedModel) -> None:
    """Raise `NotImplementedError` if the model's config or class shows that its sequences cannot be packed.

    That is so if it has layers other than full or sliding attention, uses LongRoPE, or cannot take another attention
    function.
    """
    config = model.config.get_text_config()
    if unsupported := set(getattr(config, "layer_types", None) or []) - {"full_attention", "sliding_attention"}:
        raise NotImplementedError(f"it has {min(unsupported)} layers")
    if "longrope" in str(getattr(config, "rope_parameters", "")):
        raise NotImplementedError("its position encoding depends on the length of the batch")
    if not any(module.is_backend_compatible() for module in model.modules() if isinstance(module, PreTrainedModel)):
        raise NotImplementedError("it does not use transformers' attention interface")
    if upstream.attention_implementation(config) is None:
        raise NotImplementedError("this version of transformers does not say which attention it uses")


def _check_windows(config: PreTrainedConfig, layer_shapes: list[tuple[int, AttentionShape]]) -> None:
    """Raise unless each layer attended once, in order, and with the sliding window that the config gives it.

    A window that the model applies only through its mask would not show in the output for so short an input.
    """
    layer_types = getattr(config, "layer_types", None) or ["sliding_attention"] * config.num_hidden_layers
    windows = [getattr(layer, "sliding_window", None) or None for layer in config.per_layer_config]
    expected = [window if "sliding" in kind else None for kind, window in zip(layer_types, windows, strict=True)]
    if [(layer, shape.window) for layer, shape in layer_shapes] != list(enumerate(expected)):
        raise NotImplementedError("its layers do not all attend as its config says")


class _RecordingBatch(PackedBatch):
    """A packed batch of `PROBE_GROUPS` that records the layer and the shape of each attention call."""

    def __init__(self, device: torch.device) -> None:
        super().__init__(PROBE_GROUPS, device)
        self.layer_shapes: list[tuple[int, AttentionShape]] = []

    def attend(
        self, layer: int, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, params: AttentionParams
    ) -> Tensor:
        _, num_heads, head_dim = query_THD.shape
        _, num_kv_heads, value_head_dim = value_TKD.shape
        shape = AttentionShape(
            num_heads, num_kv_heads, head_dim, value_head_dim, float(params.scale), params.window, params.is_softmax
        )
        self.layer_shapes.append((layer, shape))
        return super().attend(layer, query_THD, key_TKD, value_TKD, params)
