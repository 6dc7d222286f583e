"""Helpers for transformers' caches: selecting their rows, and letting a gradient flow back through them."""

import copy
from collections.abc import Callable
from typing import Any

from torch import Tensor
from transformers import Cache, CacheLayerMixin, DynamicCache


def select_cache_rows(cache: object, rows_R: Tensor) -> object:
    """Return the cache with only these rows of its batch, in this order. A row that is listed twice is copied.

    A `Cache` is changed in place, but tensors and lists or tuples of them are not. Any other type raises
    `NotImplementedError`.
    """
    if isinstance(cache, Cache):
        cache.reorder_cache(rows_R)
        return cache
    if isinstance(cache, list | tuple):
        return type(cache)(select_cache_rows(part, rows_R) for part in cache)
    if not isinstance(cache, Tensor):
        raise NotImplementedError(f"its cache is a {type(cache).__name__}")
    return cache.index_select(0, rows_R)


class DifferentiableCache(DynamicCache):
    """A cache that copies a layer before each write.

    Recurrent layers overwrite their state in place, but the backward pass still needs the old one.
    """

    layers: list[CacheLayerMixin]

    def update(self, keys: Tensor, values: Tensor, layer_idx: int, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        """Append the keys and values to a copy of the layer, and return the keys and values to attend to."""
        self._copy_before_write(layer_idx)
        return super().update(keys, values, layer_idx, *args, **kwargs)

    def update_conv_state(self, conv_states: Tensor, layer_idx: int, *args: Any, **kwargs: Any) -> Tensor:
        """Update the layer's convolution state as transformers does, but in a copy, so that the old one survives."""
        self._copy_before_write(layer_idx, "conv_states")
        return super().update_conv_state(conv_states, layer_idx, *args, **kwargs)

    def update_recurrent_state(self, recurrent_states: Tensor, layer_idx: int, *args: Any, **kwargs: Any) -> Tensor:
        """Update the layer's recurrent state as transformers does, but in a copy, so that the old one survives."""
        self._copy_before_write(layer_idx, "recurrent_states")
        return super().update_recurrent_state(recurrent_states, layer_idx, *args, **kwargs)

    def reorder_cache(self, rows_R: Tensor) -> None:
        """Replace each layer by a copy that has only these rows of the batch, in this order."""
        self.layers = [_copy_layer(layer) for layer in self.layers]
        super().reorder_cache(rows_R)

    def restore_before(self, forward: Callable[..., Any]) -> Callable[..., Any]:
        """Return a wrapper of `forward` that, before each call, resets the cache to the state that it has now.

        Gradient checkpointing needs this, because it runs a block again after the cache has been written to.
        """
        snapshot = list(self.layers)

        def restore_and_run(*args: Any, **kwargs: Any) -> Any:
            self.layers = list(snapshot)
            return forward(*args, **kwargs)

        return restore_and_run

    def _copy_before_write(self, layer_idx: int, attribute: str | None = None) -> None:
        """Replace the layer by a copy, and clone the tensors in `attribute`, which are about to be overwritten."""
        layer = self.layers[layer_idx] = _copy_layer(self.layers[layer_idx])
        if attribute:
            states = getattr(layer, attribute)
            states.update({key: state.clone() for key, state in states.items() if state is not None})


def _copy_layer(layer: CacheLayerMixin) -> CacheLayerMixin:
    """Return a copy that shares the layer's tensors, but not the attributes and dictionaries that refer to them."""
    copied = copy.copy(layer)
    vars(copied).update({name: dict(value) for name, value in vars(layer).items() if isinstance(value, dict)})
    return copied
