"""How much memory the sampler's cache may take, and how much of it a sequence needs."""

import math
from typing import TYPE_CHECKING

import torch

from aapo.devices.profiles import device_profile
from aapo.devices.selection import total_memory

if TYPE_CHECKING:
    from transformers import PretrainedConfig

CACHE_SHARE = 0.25  # The cache takes at most this share of the device's memory.
_LAYERS_WITHOUT_KV_CACHE = ("linear_attention", "conv", "mlp", "moe")


def cache_budget(device: torch.device) -> int:
    """Return the number of bytes that the cache may take on this device.

    On a CPU it depends on total memory and not on free memory, so that a resumed run batches as the first one did.
    """
    budget = int(CACHE_SHARE * total_memory(device))
    backend = torch.get_device_module(device)
    if hasattr(backend, "mem_get_info"):
        reserved_but_unused = backend.memory_reserved(device) - backend.memory_allocated(device)
        free = backend.mem_get_info(device)[0] + reserved_but_unused
        budget = min(budget, free // 2)  # The other half is for logits.
    return budget


def cache_bytes_per_token(config: "PretrainedConfig", dtype: torch.dtype) -> int:
    """Estimate from the config alone how many bytes a token's keys and values take. Recurrent layers store none."""
    layer_configs = config.per_layer_config if getattr(config, "num_hidden_layers", None) else [config]
    layer_types = getattr(config, "layer_types", None) or []
    elements = 0
    for index, layer in enumerate(layer_configs):
        if index >= len(layer_types) or layer_types[index] not in _LAYERS_WITHOUT_KV_CACHE:
            num_heads = config_int(layer, "num_attention_heads") or 1
            head_dim = config_int(layer, "head_dim") or config_int(layer, "hidden_size") // num_heads
            elements += 2 * (config_int(layer, "num_key_value_heads") or num_heads) * head_dim
    return max(1, elements) * dtype.itemsize


def count_linear_attention_layers(config: "PretrainedConfig") -> int:
    """Return the number of layers that use linear attention."""
    return list(getattr(config, "layer_types", None) or []).count("linear_attention")


def recurrent_bytes_per_sequence(config: "PretrainedConfig") -> int:
    """Return the bytes of a sequence's linear-attention state: a float32 matrix for each head, at any length."""
    dimensions = ("linear_num_value_heads", "linear_key_head_dim", "linear_value_head_dim")
    return 4 * count_linear_attention_layers(config) * math.prod(config_int(config, name) for name in dimensions)


def count_sequences_that_fit(
    config: "PretrainedConfig", device: torch.device, dtype: torch.dtype, num_tokens: int, budget_bytes: int
) -> int:
    """Return how many sequences of `num_tokens` have a cache that fits in `budget_bytes`.

    It is at least 1, and at most the number that the device samples at once.
    """
    sequence_bytes = num_tokens * cache_bytes_per_token(config, dtype) + recurrent_bytes_per_sequence(config)
    return max(1, min(budget_bytes // sequence_bytes, device_profile(device).max_num_seqs))


def config_int(config: "PretrainedConfig", name: str) -> int:
    """Return a config's field, or 0 if it is missing or is not an integer."""
    value = getattr(config, name, None)
    return value if isinstance(value, int) else 0
