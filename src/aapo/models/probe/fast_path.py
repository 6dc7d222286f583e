"""Deciding, by trying them, which faster paths compute what the model itself computes."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from aapo.devices.precision import in_float32
from aapo.kernels.attention.interface import IMPLEMENTATION, AttentionParams, AttentionShape, run_backbone
from aapo.kernels.self_test import require_close, try_fast_path
from aapo.models.forward.capabilities import Capabilities, route_of
from aapo.models.forward.packed import PackedBatch
from aapo.models.forward.softmax import fused
from aapo.models.fusion.gated_mlp import fuse_gates, unfuse_gates
from aapo.models.fusion.rms_norm import fuse_norms, is_fused
from aapo.models.fusion.rotary import fuse_rotations, unfuse_rotations
from aapo.models.probe.attention import try_flash, try_portable
from aapo.models.probe.layer_kernels import try_layer_kernels, without_layer_kernels
from aapo.models.probe.plain_path import TREES, Plainly, measure_rule, try_plain_path


def enable_fast_paths(model: Any, device: torch.device | None = None, dtype: torch.dtype | None = None) -> bool:
    """Switch the model to our attention, or leave it as it is and say why.

    It will compute on `device` in `dtype`, and need not be there yet.
    """
    device, dtype = device or model.device, dtype or model.dtype
    with _exactly(model):
        plainly, route = Plainly(model), Capabilities(measure_rule(model))
    instead = f"{type(model).__name__} takes the plain path"
    route.outcomes.append(
        try_fast_path("packing", partial(_try_packing, model, route, plainly, device, dtype), instead)
    )
    if not route.is_fast:
        with _exactly(model):
            try_plain_path(model, route, plainly)
    model.aapo_route = route

    def adopt_flash(heads: AttentionShape) -> None:
        try_flash(heads, device, dtype)
        route.flash_layers |= {layer for layer in route.layers if route.layers[layer] == heads}

    without_flash = "Attention is done by torch" if device.type == "cpu" else "Attention is done in tiles"
    for heads in dict.fromkeys(route.layers.values()):
        route.outcomes.append(try_fast_path("flash-attention", partial(adopt_flash, heads), without_flash))
    route.outcomes += try_layer_kernels(model, route, device, dtype)
    route.outcomes.append(try_fast_path("fused-norm", partial(fuse_norms, model, device, dtype), "Norms are not fused"))
    if route.is_fast and device.type == "cpu":
        route.outcomes += [
            try_fast_path("fused-gate", partial(fuse_gates, model, dtype), "The MLP's gate is not fused"),
            try_fast_path("fused-rotation", partial(fuse_rotations, model, dtype), "Rotary positions are not fused"),
        ]
    if route.rule and device.type == "cpu":
        route.outcomes.append(
            try_fast_path("fused-softmax", partial(_fuse_softmax, route, dtype), "Softmax is not fused")
        )
    return route.is_fast


def disable_fast_paths(model: Any, keep_fused: bool = False) -> None:
    """Back to the model's own attention, and its own work between the products."""
    if own := route_of(model).own_attention:
        model.config.get_text_config()._attn_implementation = own
    if not keep_fused:
        for norm in filter(is_fused, model.modules()):
            del norm.forward
        unfuse_gates(model)
        unfuse_rotations(model)
    model.aapo_route = Capabilities()


@contextmanager
def original_attention(model: Any) -> Iterator[None]:
    """Ours needs a layout, so this is for code that calls the model as transformers would."""
    config = model.config.get_text_config()
    ours = config._attn_implementation
    config._attn_implementation = route_of(model).own_attention or ours
    try:
        yield
    finally:
        config._attn_implementation = ours


def is_fast(model: Any) -> bool:
    return route_of(model).is_fast


@contextmanager
def _exactly(model: Any) -> Iterator[None]:
    with torch.no_grad(), without_layer_kernels(model), in_float32():
        yield


def _fuse_softmax(route: Capabilities, dtype: torch.dtype) -> None:
    assert route.rule is not None
    route.rule = fused(route.rule, dtype)


def _try_packing(model: Any, route: Capabilities, plainly: Plainly, device: torch.device, dtype: torch.dtype) -> None:
    config = model.config.get_text_config()
    _check_config(model)
    if route.rule is None:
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
    route.is_fast, route.layers, route.own_attention = True, dict(pack.calls), own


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
