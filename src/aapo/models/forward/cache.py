"""transformers' caches: choosing their rows, and keeping the gradient that flows through them."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers import Cache, DynamicCache


def select_rows(cache: Any, rows_R: Tensor) -> Any:
    """A row that is named twice is copied."""
    if isinstance(cache, Cache):
        cache.reorder_cache(rows_R)
        return cache
    if isinstance(cache, list | tuple):
        return type(cache)(select_rows(part, rows_R) for part in cache)
    if not torch.is_tensor(cache):
        raise NotImplementedError(f"its cache is a {type(cache).__name__}")
    return cache.index_select(0, rows_R)


class GradientCache(DynamicCache):
    """Recurrent layers overwrite their state, which the backward pass still needs. Here they write to a copy."""

    layers: list[Any]

    def update(self, keys: Tensor, values: Tensor, layer_idx: int, *args: Any, **kwargs: Any) -> Any:
        self._detach_layer(layer_idx)
        return super().update(keys, values, layer_idx, *args, **kwargs)

    def update_conv_state(self, conv_states: Tensor, layer_idx: int, *args: Any, **kwargs: Any) -> Tensor:
        self._detach_layer(layer_idx, "conv_states")
        return super().update_conv_state(conv_states, layer_idx, *args, **kwargs)

    def update_recurrent_state(self, recurrent_states: Tensor, layer_idx: int, *args: Any, **kwargs: Any) -> Tensor:
        self._detach_layer(layer_idx, "recurrent_states")
        return super().update_recurrent_state(recurrent_states, layer_idx, *args, **kwargs)

    def reorder_cache(self, rows_R: Tensor) -> None:
        self.layers = list(map(_copy_of, self.layers))
        super().reorder_cache(rows_R)

    def repeatable(self, forward: Callable[..., Any]) -> Callable[..., Any]:
        """`forward`, made to find the cache as it is now each time that it runs."""
        before = list(self.layers)

        def run(*args: Any, **kwargs: Any) -> Any:
            self.layers = list(before)
            return forward(*args, **kwargs)

        return run

    def _detach_layer(self, index: int, overwritten: str | None = None) -> None:
        layer = self.layers[index] = _copy_of(self.layers[index])
        states = getattr(layer, overwritten) if overwritten else {}
        states.update({key: state.clone() for key, state in states.items() if state is not None})


def _copy_of(layer: Any) -> Any:
    """It shares the tensors, and nothing that says which they are."""
    copied = copy.copy(layer)
    vars(copied).update({name: dict(value) for name, value in vars(layer).items() if isinstance(value, dict)})
    return copied
