"""Estimating the memory that one device needs, from the model's shape. All sizes are in bytes."""

import math
from dataclasses import dataclass

import torch
from torch import nn
from transformers import PretrainedConfig, PreTrainedModel

from aapo.devices.profiles import PROFILES, DeviceProfile
from aapo.models.forward.lm_head import BYTES_PER_LOGIT
from aapo.models.loading.architecture import is_within, non_text_modules
from aapo.models.loading.lora import LoraSpec, add_adapter
from aapo.models.loading.source import ModelSource
from aapo.policy.memory_strategy import MemoryStrategy
from aapo.sampling.native.budget import (
    CACHE_SHARE,
    cache_bytes_per_token,
    config_int,
    count_linear_attention_layers,
    recurrent_bytes_per_sequence,
)

OPTIMISER_BYTES_PER_WEIGHT = 12  # A trained weight has a float32 master copy and AdamW's two moments.
_FOUR_BIT_BYTES = 0.5 + 1 / 64  # Each block of 64 weights also has a scale of one byte.
_SHARE_FOR_TENSORS = 0.9  # The rest is for libraries' workspaces and the allocator's gaps.
_SAMPLING_BYTES_PER_LOGIT = 14  # The LM head's output is copied three times in float32 on the way to a token.


@dataclass(frozen=True)
class MemoryConfig:
    """The settings on which the use of memory and disk depends."""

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
    max_staleness: int = 0
    samples_remotely: bool = False

    @property
    def snapshots(self) -> int:
        """The number of copies of the trained weights that wait in host memory for the samplers."""
        return self.max_staleness + 1 if self.max_staleness or self.samples_remotely else 0

    @property
    def bytes_per_weight(self) -> int:
        """The size of one weight in `dtype`, whether or not `load_in_4bit` is set."""
        return getattr(torch, self.dtype).itemsize

    @property
    def has_separate_reference(self) -> bool:
        """Whether the reference model is a second full set of weights. Under LoRA, it shares the policy's base."""
        return (self.reference_samples > 0 or self.beta > 0) and not self.lora_r

    @property
    def exports_full_model(self) -> bool:
        """Whether the run ends by writing a whole model, and not only an adapter."""
        return self.lora_merge or not self.lora_r


@dataclass(frozen=True)
class Hardware:
    """The memory that each rank has."""

    device: str  # This is the device's type, such as "cuda".
    memory: float  # This is what the run may use on one device.
    host_memory: float  # This is one rank's share of its host.
    ranks: int = 1
    total_memory: float = 0  # vLLM's share is a fraction of this: a GPU's size, including what others hold on it.

    @property
    def limit(self) -> float:
        """The part of a device's memory that can hold tensors."""
        return _SHARE_FOR_TENSORS * self.memory

    @property
    def has_own_memory(self) -> bool:
        """Whether the device's memory is separate from the host's, which it is not on a CPU or a Mac."""
        return self.device not in ("cpu", "mps")

    @property
    def profile(self) -> DeviceProfile:
        """The default batch and chunk sizes for this type of device. An unknown type gets those of CUDA."""
        return PROFILES.get(self.device, PROFILES["cuda"])


@dataclass(frozen=True)
class MemoryEstimate:
    """One device's memory use. `state` is always held, and `sampling` and `update` are added to it in turn."""

    state: float  # The weights and the optimiser are held throughout.
    sampling: float
    update: float
    beside_sampler: float  # This is all that is held during sampling, apart from the KV cache or vLLM's share.
    vllm: float = 0

    @property
    def peak(self) -> float:
        """The most bytes that are held at once: `state` plus the larger of `sampling` and `update`."""
        return self.state + max(self.sampling, self.update)


def build_meta_model(source: ModelSource, lora: LoraSpec | None) -> PreTrainedModel:
    """Build the model as it is trained, but on the meta device, where it takes no memory."""
    model = source.meta_model()
    if lora:
        with torch.device("meta"):
            add_adapter(model, lora)
    return model


def count_weights(model: nn.Module) -> tuple[int, int]:
    """Return the number of all weights, and the number of those that are trained."""
    weights = list(model.parameters())
    return sum(one.numel() for one in weights), sum(one.numel() for one in weights if one.requires_grad)


def _count_quantised_weights(model: PreTrainedModel) -> int:
    """Return the number of weights that `load_in_4bit` stores in 4 bits."""
    skipped, head = non_text_modules(model), model.get_output_embeddings()
    return sum(
        layer.weight.numel()
        for name, layer in model.named_modules()
        if isinstance(layer, nn.Linear)
        and not (layer is head or layer.weight.requires_grad or is_within(name, skipped))
    )


class MemoryEstimator:
    """Estimates one device's memory in the worst case, where every completion reaches its limit.

    `model` needs no real weights. `vllm_bytes` is what vLLM takes, or 0 if the built-in sampler is used.
    """

    def __init__(
        self, model: PreTrainedModel, sizes: MemoryConfig, hardware: Hardware, prompt_tokens: int, vllm_bytes: float = 0
    ) -> None:
        self.sizes, self.hardware, self.prompt_tokens, self.vllm_bytes = sizes, hardware, prompt_tokens, vllm_bytes
        self.config = model.config.get_text_config()
        self.total_weights, self.trained_weights = count_weights(model)
        self.quantised_weights = _count_quantised_weights(model) if sizes.load_in_4bit else 0
        self.cache_per_token = cache_bytes_per_token(self.config, getattr(torch, sizes.dtype))
        self.shards = hardware.ranks if sizes.fsdp else 1
        self.longest_sequence = prompt_tokens + sizes.max_completion_length
        prompts_per_rank = math.ceil(sizes.prompts_per_step / hardware.ranks)
        self.step_tokens = prompts_per_rank * (prompt_tokens + sizes.num_generations * sizes.max_completion_length)
        self.sampling_batch_size = sizes.sampling_batch_size or hardware.profile.max_num_seqs
        if not sizes.reference_samples:  # A reference would fill every batch, by sampling for later steps too.
            self.sampling_batch_size = min(self.sampling_batch_size, prompts_per_rank * sizes.num_generations)

    def estimate(self, strategy: MemoryStrategy) -> MemoryEstimate:
        """Estimate the memory that a step takes with this strategy."""
        state = self._state_bytes(strategy)
        copies = self._sampling_weight_bytes(strategy)
        sampling, update = copies + self._sampler_bytes(strategy), self._update_bytes(strategy)
        if self.sizes.samples_remotely:  # The trainer only gathers its weights, or loads the reference's, for a probe.
            needs_copy = self.shards > 1 or self.sizes.has_separate_reference
            sampling = copies = self.total_weights * self.sizes.bytes_per_weight if needs_copy else 0
        elif self.sizes.max_staleness:  # Each batch in flight may hold its memory while the update runs.
            sampling = self.sizes.snapshots * sampling + update
        return MemoryEstimate(state, sampling, update, state + copies, self.vllm_bytes)

    def room_for_cache(self, strategy: MemoryStrategy) -> float:
        """Return how many bytes the built-in sampler's KV cache may take with this strategy.

        The result always covers one sequence. That is enough, because other sequences wait while the cache is full.
        """
        samplers = self.sizes.max_staleness + 1
        held = self._state_bytes(strategy) + (self._update_bytes(strategy) if self.sizes.max_staleness else 0)
        held += samplers * (self._sampling_weight_bytes(strategy) + self._sampling_logit_bytes())
        room = min(CACHE_SHARE * self.hardware.memory, math.floor(self.hardware.limit - held) - 1) / samplers
        return max(room, self.longest_sequence * self.cache_per_token)

    def _state_bytes(self, strategy: MemoryStrategy) -> float:
        """Return the size of what stays on the device throughout: the weights and the optimiser's state.

        On a CPU, that includes vLLM's memory, a separate reference model and the snapshots for the samplers.
        """
        itemsize = self.sizes.bytes_per_weight
        frozen = (self.total_weights - self.trained_weights) * itemsize
        frozen_saved = self.quantised_weights * (itemsize - _FOUR_BIT_BYTES)
        if strategy.offload_optimizer and self.hardware.has_own_memory:
            per_trained_weight = itemsize
        else:
            # In 16 bits there is also a copy to compute with, unless FSDP makes that as it is needed.
            per_trained_weight = OPTIMISER_BYTES_PER_WEIGHT + (itemsize if itemsize < 4 and self.shards == 1 else 0)
        state = (frozen - frozen_saved + self.trained_weights * per_trained_weight) / self.shards
        if self.hardware.device == "cpu":  # Elsewhere, the reference waits in host memory and vLLM sleeps.
            state += self.vllm_bytes + (self.total_weights * itemsize if self.sizes.has_separate_reference else 0)
            state += self.sizes.snapshots * self.trained_weights * itemsize
        return state

    def _sampler_bytes(self, strategy: MemoryStrategy) -> float:
        """Return what the sampler takes while it samples: vLLM's share, or else the KV cache and the logits.

        For vLLM on a CPU this is 0, because its memory is held throughout and is counted with the weights.
        """
        if self.vllm_bytes:
            return 0 if self.hardware.device == "cpu" else self.vllm_bytes  # On a CPU, it is part of the state.
        sequences = self.sampling_batch_size
        prompts = math.ceil(sequences / self.sizes.num_generations)
        tokens = sequences * self.sizes.max_completion_length + prompts * self.prompt_tokens
        cache = tokens * self.cache_per_token + sequences * recurrent_bytes_per_sequence(self.config)
        return min(cache, strategy.cache_bytes) + self._sampling_logit_bytes()

    def _sampling_weight_bytes(self, strategy: MemoryStrategy) -> float:
        """Return the size of the full copies of the weights that exist only during sampling."""
        copies = 1 if self.shards > 1 else 0  # FSDP gathers one.
        if self.sizes.lora_r:
            if strategy.merges_lora and not self.vllm_bytes:
                copies += 1
        elif self.hardware.device == "cpu":
            if not self.vllm_bytes:  # On a CPU, the built-in sampler rearranges the weights.
                copies = 1
        elif self.sizes.has_separate_reference or self.sizes.max_staleness:
            copies = 1
        return copies * self.total_weights * self.sizes.bytes_per_weight

    def _sampling_logit_bytes(self) -> float:
        """Return the size of the logits of one decoding step."""
        return self.sampling_batch_size * self.config.vocab_size * _SAMPLING_BYTES_PER_LOGIT

    def _update_bytes(self, strategy: MemoryStrategy) -> float:
        """Return what the update takes: the gradients, and one micro-batch's activations and logits."""
        itemsize, hidden, layers = self.sizes.bytes_per_weight, self.config.hidden_size, self.config.num_hidden_layers
        # For each token, a Llama-like layer keeps its norms' inputs and outputs, and those of attention and the MLP.
        layer = (6 * hidden + _mlp_activations(self.config)) * itemsize + self.cache_per_token / layers
        scan = _linear_attention_bytes(self.config)
        if strategy.gradient_checkpointing:
            per_token = layers * hidden * itemsize + 2 * (layer + scan)
        else:
            per_token = layers * layer + count_linear_attention_layers(self.config) * scan
        tokens = max(min(strategy.micro_batch_tokens, self.step_tokens), self.longest_sequence)
        logits = BYTES_PER_LOGIT * min(self.hardware.profile.chunk_elements, tokens * self.config.vocab_size)
        # The LM head's gradient is summed in float32, and FSDP holds that layer and its gradient whole.
        per_head_weight = (0 if self.sizes.lora_r else 4 + itemsize) + (2 * itemsize if self.shards > 1 else 0)
        head = self.config.vocab_size * hidden * per_head_weight
        gradients = 4 * self.trained_weights / self.shards
        return gradients + tokens * per_token + logits + head


def _linear_attention_bytes(config: PretrainedConfig) -> int:
    """Return the extra bytes that a linear-attention layer keeps for each token, as measured on transformers' scan."""
    return 32 * 4 * getattr(config, "linear_num_value_heads", 0) * getattr(config, "linear_value_head_dim", 0)


def _mlp_activations(config: PretrainedConfig) -> int:
    """Return how many numbers a layer's MLP keeps for each token."""
    inner_size = config_int(config, "intermediate_size") or 4 * config.hidden_size
    experts = config_int(config, "num_experts_per_tok")
    if not experts:
        return 2 * inner_size
    expert_size = config_int(config, "moe_intermediate_size") or inner_size
    return experts * (4 * expert_size + 2 * config.hidden_size)
