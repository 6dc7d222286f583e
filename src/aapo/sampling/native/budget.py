"""How much memory the sampler's cache may take."""

import math
from typing import Any

import torch

from aapo.devices.profiles import device_profile
from aapo.devices.selection import total_memory

CACHE_SHARE = 0.25


def cache_budget(device: torch.device) -> int:
    """On a host, from total memory and not free memory, so that a resumed run batches as the first one did."""
    budget, backend = int(CACHE_SHARE * total_memory(device)), torch.get_device_module(device)
    if hasattr(backend, "mem_get_info"):
        unused = backend.memory_reserved(device) - backend.memory_allocated(device)
        budget = min(budget, (backend.mem_get_info(device)[0] + unused) // 2)  # the rest is for logits
    return budget


def cache_bytes_per_token(config: Any, dtype: torch.dtype) -> int:
    """From the config alone, so an estimate. Recurrent layers keep nothing for a token."""
    layers = config.per_layer_config if getattr(config, "num_hidden_layers", None) else [config]
    kinds = getattr(config, "layer_types", None) or []
    total = 0
    for index, layer in enumerate(layers):
        if index >= len(kinds) or kinds[index] not in ("linear_attention", "conv", "mlp", "moe"):
            heads = _number(layer, "num_attention_heads") or 1
            size = _number(layer, "head_dim") or _number(layer, "hidden_size") // heads
            total += 2 * (_number(layer, "num_key_value_heads") or heads) * size
    return max(1, total) * dtype.itemsize


def linear_attention_layers(config: Any) -> int:
    return list(getattr(config, "layer_types", None) or []).count("linear_attention")


def recurrent_bytes_per_row(config: Any) -> int:
    """Linear attention keeps a float32 matrix for each head, however long the row is."""
    sizes = ("linear_num_value_heads", "linear_key_head_dim", "linear_value_head_dim")
    return 4 * linear_attention_layers(config) * math.prod(_number(config, name) for name in sizes)


def rows_that_fit(config: Any, device: torch.device, dtype: torch.dtype, tokens: int, budget: int) -> int:
    """If each reaches so many tokens."""
    fit = budget // (tokens * cache_bytes_per_token(config, dtype) + recurrent_bytes_per_row(config))
    return max(1, min(fit, device_profile(device).most_rows))


def _number(config: Any, name: str) -> int:
    value = getattr(config, name, None)
    return value if isinstance(value, int) else 0
