"""Deciding, by trying them, which faster paths compute what the model itself computes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from aapo.devices.precision import in_float32
from aapo.kernels.attention.interface import IMPLEMENTATION, AttentionParams, AttentionShape, run_backbone
from aapo.kernels.self_test import require_close, try_fast_path
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.packed import PackedBatch
from aapo.models.forward.softmax import LogitRule, fused
from aapo.models.fusion.gated_mlp import fuse_gates, unfuse_gates
from aapo.models.fusion.rms_norm import fuse_norms, is_fused
from aapo.models.fusion.rotary import fuse_rotations, unfuse_rotations
from aapo.models.probe.attention import try_flash, try_portable
from aapo.models.probe.layer_kernels import try_layer_kernels, without_layer_kernels
from aapo.models.probe.plain_path import TREES, Plainly, measure_rule, try_plain_path


def enable_fast_paths(model: Any, device: torch.device | None = None, dtype: torch.dtype | None = None) -> Capabilities:
    """Test each fast path on the model, switch on those that pass, and return what the model can now do.

    The model will compute on `device` in `dtype`, and need not be there yet.
    """
    device, dtype = device or model.device, dtype or model.dtype
    with _exactly(model):
        plainly, found = Plainly(model), Capabilities(measure_rule(model))

    def adopt_packing() -> None:
        nonlocal found
        found = _try_packing(model, found, plainly, device, dtype)

    def adopt_flash(heads: AttentionShape) -> None:
        nonlocal found
        try_flash(heads, device, dtype)
        layers = {layer for layer, shape in found.layers.items() if shape == heads}
        found = replace(found, flash_layers=found.flash_layers | layers)

    def adopt_fused_softmax(rule: LogitRule) -> None:
        nonlocal found
        found = replace(found, rule=fused(rule, dtype))

    results = [try_fast_path("packing", adopt_packing, f"{type(model).__name__} takes the plain path")]
    if not found.is_fast:
        with _exactly(model):
            found = try_plain_path(model, found, plainly)
        results += found.self_tests
    without_flash = "Attention is done by torch" if device.type == "cpu" else "Attention is done in tiles"
    for heads in dict.fromkeys(found.layers.values()):
        results.append(try_fast_path("flash-attention", partial(adopt_flash, heads), without_flash))
    results += try_layer_kernels(model, found, device, dtype)
    results.append(try_fast_path("fused-norm", partial(fuse_norms, model, device, dtype), "Norms are not fused"))
    if found.is_fast and device.type == "cpu":
        results += [
            try_fast_path("fused-gate", partial(fuse_gates, model, dtype), "The MLP's gate is not fused"),
            try_fast_path("fused-rotation", partial(fuse_rotations, model, dtype), "Rotary positions are not fused"),
        ]
    if found.rule and device.type == "cpu":
        results.append(try_fast_path("fused-softmax", partial(adopt_fused_softmax, found.rule), "Softmax is not fused"))
    return replace(found, self_tests=tuple(results))


def disable_fast_paths(model: Any, capabilities: Capabilities, keep_fused: bool = False) -> None:
    """Give the model its original attention back, and unless `keep_fused` is set, its original layers too."""
    if capabilities.original_attention:
        model.config.get_text_config()._attn_implementation = capabilities.original_attention
    if not keep_fused:
        for norm in filter(is_fused, model.modules()):
            del norm.forward
        unfuse_gates(model)
        unfuse_rotations(model)


@contextmanager
def original_attention(model: Any, capabilities: Capabilities) -> Iterator[None]:
    """Use the model's original attention for a while, so that it can be called as transformers would call it."""
    config = model.config.get_text_config()
    ours = config._attn_implementation
    config._attn_implementation = capabilities.original_attention or ours
    try:
        yield
    finally:
        config._attn_implementation = ours


@contextmanager
def _exactly(model: Any) -> Iterator[None]:
    with torch.no_grad(), without_layer_kernels(model), in_float32():
        yield


def _try_packing(
    model: Any, capabilities: Capabilities, plainly: Plainly, device: torch.device, dtype: torch.dtype
) -> Capabilities:
    config = model.config.get_text_config()
    _check_config(model)
    if capabilities.rule is None:
        raise NotImplementedError("it makes its logits in a way that we do not know")
    own, pack = config._attn_implementation, _WatchedPack(model.device)
    with _exactly(model):
        expected = plainly.hidden()
        config._attn_implementation = IMPLEMENTATION
        try:
            hidden = run_backbone(model, pack.tokens, pack.positions, pack)[pack.predictors]
        finally:
            config._attn_implementation = own
        require_close(hidden[: len(expected)], expected, "its output on packed sequences")
    _check_layers(config, pack.calls)
    for heads in {heads for _, heads in pack.calls} if device.type != "cpu" else ():
        try_portable(heads, device, dtype)
    config._attn_implementation = IMPLEMENTATION
    return replace(capabilities, is_fast=True, layers=dict(pack.calls), original_attention=own)


def _check_config(model: Any) -> None:
    config = model.config.get_text_config()
    if others := set(getattr(config, "layer_types", None) or []) - {"full_attention", "sliding_attention"}:
        raise NotImplementedError(f"it has {min(others)} layers")
    if "longrope" in str(getattr(config, "rope_parameters", "")):
        raise NotImplementedError("its position encoding depends on the length of the batch")
    if not any(getattr(module, "_supports_attention_backend", False) for module in model.modules()):
        raise NotImplementedError("it does not use transformers' attention interface")


def _check_layers(config: Any, calls: list[tuple[int, AttentionShape]]) -> None:
    """A window that lives only in the model's mask would not show on so short an input."""
    kinds = getattr(config, "layer_types", None) or ["sliding_attention"] * config.num_hidden_layers
    windows = [getattr(layer, "sliding_window", None) or None for layer in config.per_layer_config]
    expected = [window if "sliding" in kind else None for kind, window in zip(kinds, windows, strict=True)]
    if [(layer, heads.window) for layer, heads in calls] != list(enumerate(expected)):
        raise NotImplementedError("its layers do not all attend as its config says")


class _WatchedPack(PackedBatch):
    def __init__(self, device: torch.device) -> None:
        super().__init__(TREES, device)
        self.calls: list[tuple[int, AttentionShape]] = []

    def attend(
        self, layer: int, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, scoring: AttentionParams
    ) -> Tensor:
        (_, queries, size), (_, keys, value_size) = query_THD.shape, value_TKD.shape
        heads = AttentionShape(
            queries, keys, size, value_size, float(scoring.scale), scoring.window, scoring.is_softmax
        )
        self.calls.append((layer, heads))
        return super().attend(layer, query_THD, key_TKD, value_TKD, scoring)
