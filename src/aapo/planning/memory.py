"""The memory that one device needs, calculated from the model's shape."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from aapo.devices.profiles import PROFILES
from aapo.models.loading.architecture import is_within, non_text_modules
from aapo.models.loading.lora import Lora, add_adapter
from aapo.models.loading.source import ModelSource
from aapo.policy.memory_strategy import MemoryStrategy
from aapo.sampling.native.budget import (
    CACHE_SHARE,
    cache_bytes_per_token,
    linear_attention_layers,
    recurrent_bytes_per_row,
)

_FOUR_BIT_BYTES = 0.5 + 1 / 64  # with a scale of one byte for each block
_SHARE_FOR_TENSORS = 0.9  # the rest is for libraries' workspaces and the allocator's gaps
_SAMPLING_BYTES_PER_LOGIT = 14  # the output layer's, and three float32 copies on the way to a token


@dataclass(frozen=True)
class Sizes:
    """The settings on which memory and disk depend."""

    dtype: str
    prompts_per_step: int
    num_generations: int
    max_completion_length: int
    sampling_batch_size: int | None
    fsdp: bool
    load_in_4bit: bool
    lora_r: int
    lora_merge: bool
    reference_samples: int
    reference_update_steps: int
    beta: float
    save_steps: int
    save_total_limit: int


@dataclass(frozen=True)
class Hardware:
    device: str  # its type
    memory: float  # bytes of one device
    host_memory: float  # bytes for one rank
    ranks: int = 1
    total_memory: float = 0  # of a GPU, with what others hold. vLLM's share is of this

    @property
    def limit(self) -> float:
        return _SHARE_FOR_TENSORS * self.memory


@dataclass(frozen=True)
class Memory:
    """Bytes."""

    state: float  # weights and optimiser, held throughout
    sampling: float
    update: float
    beside_sampler: float  # what is held during sampling, apart from the sampler's cache or vLLM's share
    vllm: float = 0

    @property
    def peak(self) -> float:
        return self.state + max(self.sampling, self.update)


def outline(source: ModelSource, lora: Lora | None) -> Any:
    """The model as it is trained, without memory behind it."""
    model = source.outline()
    if lora:
        with torch.device("meta"):
            add_adapter(model, lora)
    return model


def count_weights(model: Any) -> tuple[int, int]:
    """All of them, and those that are trained."""
    weights = list(model.parameters())
    return sum(one.numel() for one in weights), sum(one.numel() for one in weights if one.requires_grad)


def _rounded_weights(model: Any) -> int:
    """Those that load_in_4bit takes."""
    skipped, head = non_text_modules(model), model.get_output_embeddings()
    return sum(
        layer.weight.numel()
        for name, layer in model.named_modules()
        if isinstance(layer, torch.nn.Linear)
        and not (layer is head or layer.weight.requires_grad or is_within(name, skipped))
    )


def has_reference(sizes: Sizes) -> bool:
    """Whether the reference is a second set of weights."""
    return (sizes.reference_samples > 0 or sizes.beta > 0) and not sizes.lora_r


class MemoryModel:
    """The memory of one device in the worst case, where every completion reaches its limit.

    `model` needs no real weights. `vllm` is the bytes that vLLM takes, if it samples.
    """

    def __init__(self, model: Any, sizes: Sizes, hardware: Hardware, prompt_tokens: int, vllm: float = 0) -> None:
        self.sizes, self.hardware, self.prompt_tokens, self.vllm = sizes, hardware, prompt_tokens, vllm
        self.config, self.traits = model.config.get_text_config(), PROFILES.get(hardware.device, PROFILES["cuda"])
        self.total, self.trained = count_weights(model)
        self.rounded = _rounded_weights(model) if sizes.load_in_4bit else 0
        self.weight_bytes = getattr(torch, sizes.dtype).itemsize
        self.cache_per_token = cache_bytes_per_token(self.config, getattr(torch, sizes.dtype))
        self.shards = hardware.ranks if sizes.fsdp else 1
        self.prompts = -(-sizes.prompts_per_step // hardware.ranks)
        self.longest_sequence = prompt_tokens + sizes.max_completion_length
        self.step_tokens = self.prompts * (prompt_tokens + sizes.num_generations * sizes.max_completion_length)
        # The reference draws for later steps too, so its batches are full.
        rows = sizes.sampling_batch_size or self.traits.most_rows
        self.rows = rows if sizes.reference_samples else min(rows, self.prompts * sizes.num_generations)

    def estimate(self, strategy: MemoryStrategy) -> Memory:
        state, copy = self._state(strategy), self._sampling_copy(strategy)
        if self.vllm:  # on a CPU it never sleeps, so there it counts as state
            sampler = 0 if self.hardware.device == "cpu" else self.vllm
        else:
            prompts = -(-self.rows // self.sizes.num_generations)
            tokens = self.rows * self.sizes.max_completion_length + prompts * self.prompt_tokens
            cache = tokens * self.cache_per_token + self.rows * recurrent_bytes_per_row(self.config)
            sampler = min(cache, strategy.cache_bytes) + self._sampling_logits()
        return Memory(state, copy + sampler, self._update(strategy), state + copy, self.vllm)

    def room_for_cache(self, strategy: MemoryStrategy) -> float:
        """The built-in sampler makes rows wait when its cache is full, so one sequence is all that it must hold."""
        held = self._state(strategy) + self._sampling_copy(strategy) + self._sampling_logits()
        room = min(CACHE_SHARE * self.hardware.memory, math.floor(self.hardware.limit - held) - 1)
        return max(room, self.longest_sequence * self.cache_per_token)

    def _state(self, strategy: MemoryStrategy) -> float:
        size = self.weight_bytes
        frozen = (self.total - self.trained) * size - self.rounded * (size - _FOUR_BIT_BYTES)
        if strategy.offload_optimizer and self.hardware.device not in ("cpu", "mps"):
            per_trained = size
        else:  # float32 weights and two moments, and unless FSDP makes it as needed, a copy to compute with
            per_trained = 12 + (size if size < 4 and self.shards == 1 else 0)
        state = (frozen + self.trained * per_trained) / self.shards
        if self.hardware.device == "cpu":  # elsewhere the reference waits in host memory
            state += self.vllm + (self.total * size if has_reference(self.sizes) else 0)
        return state

    def _sampling_copy(self, strategy: MemoryStrategy) -> float:
        """Whole sets of weights that exist only while sampling."""
        copies = int(self.shards > 1)  # FSDP gathers one
        if self.sizes.lora_r:
            copies += strategy.merges_lora and not self.vllm
        elif self.hardware.device == "cpu":  # there the built-in sampler rearranges the weights
            copies = max(copies, not self.vllm)
        else:
            copies = max(copies, has_reference(self.sizes))
        return copies * self.total * self.weight_bytes

    def _sampling_logits(self) -> float:
        return self.rows * self.config.vocab_size * _SAMPLING_BYTES_PER_LOGIT

    def _update(self, strategy: MemoryStrategy) -> float:
        size, hidden, layers = self.weight_bytes, self.config.hidden_size, self.config.num_hidden_layers
        # What a Llama-like layer keeps for each token: its norms' inputs and outputs, attention, and the MLP.
        layer = (6 * hidden + _mlp_activations(self.config)) * size + self.cache_per_token / layers
        scan = _scan_activations(self.config)
        if strategy.gradient_checkpointing:
            per_token = layers * hidden * size + 2 * (layer + scan)
        else:
            per_token = layers * layer + linear_attention_layers(self.config) * scan
        tokens = max(min(strategy.micro_batch_tokens, self.step_tokens), self.longest_sequence)
        logits = 8 * min(self.traits.chunk_elements, tokens * self.config.vocab_size)
        # The output layer's gradient is summed in float32, and FSDP holds that layer and its gradient whole.
        per_head_weight = (0 if self.sizes.lora_r else 4 + size) + (2 * size if self.shards > 1 else 0)
        head = self.config.vocab_size * hidden * per_head_weight
        return 4 * self.trained / self.shards + tokens * per_token + logits + head


def _scan_activations(config: Any) -> int:
    """The further bytes that linear attention keeps for each token, as measured on transformers' own scan."""
    return 32 * 4 * getattr(config, "linear_num_value_heads", 0) * getattr(config, "linear_value_head_dim", 0)


def _mlp_activations(config: Any) -> int:
    """How many numbers a layer's MLP keeps for each token."""
    names = ("intermediate_size", "moe_intermediate_size", "num_experts_per_tok")
    inner, of_expert, experts = (value if isinstance(value := getattr(config, name, 0), int) else 0 for name in names)
    inner = inner or 4 * config.hidden_size
    return experts * (4 * (of_expert or inner) + 2 * config.hidden_size) if experts else 2 * inner
