"""The one place where a sampler is made: the built-in one, vLLM, or a client of a server."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor
from transformers import PreTrainedModel

from aapo.distributed.ranks import Ranks
from aapo.models.forward.capabilities import Capabilities
from aapo.models.loading.checks import check_and_enable_fast_paths
from aapo.models.loading.source import ModelSource
from aapo.models.skeleton import ModelSkeleton
from aapo.sampling.native.sampler import NativeSampler
from aapo.sampling.server import ServerSampler
from aapo.sampling.types import Sampler, SamplerConfig
from aapo.sampling.vllm.choice import VllmChoice, announce_choice, choose_vllm
from aapo.sampling.vllm.sampler import VllmError, VllmSampler

# A rank whose engine failed waits this long for the others, whose engines may be stuck waiting for it.
_START_TIMEOUT_SECONDS = 120


@dataclass(frozen=True)
class Colocation:
    """What a sampler needs to know when it shares its device with a trainer."""

    ranks: Ranks
    skeleton: ModelSkeleton
    get_weights: Callable[[], dict[str, Tensor]]  # All ranks must call this together.
    vllm: VllmChoice  # The run's memory plan has decided whether vLLM fits beside training.
    cache_bytes: float
    merges_lora: bool
    in_rounds: bool = False  # See `InRounds` in paused.py.


def open_sampler(
    source: ModelSource, config: SamplerConfig, max_model_len: int, colocation: Colocation | None = None
) -> Sampler:
    """Make the sampler that `config` asks for. If `use_vllm` is auto and vLLM fails, fall back to the built-in one.

    Without `colocation`, the sampler holds the model's stored weights. With it, the trainer sends it weights.
    """
    if config.server:
        return ServerSampler(config.server, source.tokenizer, config.sampling_batch_size)
    choice = colocation.vllm if colocation else announce_choice(choose_vllm(config, source), config)
    if choice.is_used:
        try:
            return _start_vllm(source, config, max_model_len, colocation)
        except VllmError as error:
            if config.use_vllm is True or (colocation and not colocation.ranks.is_connected):
                raise
            announce_choice(VllmChoice(False, error.cause), config)
    if colocation:
        memory = colocation.cache_bytes, colocation.merges_lora
        return NativeSampler(colocation.skeleton, config.sampling_batch_size, *memory, colocation.in_rounds)
    model, capabilities = load_for_inference(source)
    sampler = NativeSampler(ModelSkeleton(model, capabilities, source.device, source.dtype), config.sampling_batch_size)
    sampler.load(model.named_parameters())
    return sampler


def agree_on_vllm(source: ModelSource, config: SamplerConfig, ranks: Ranks) -> SamplerConfig:
    """Return `config` with `use_vllm` on only if every rank chooses vLLM, since their engines must start together.

    All ranks must call this together. With one rank, `config` is returned unchanged, so `use_vllm` may still be auto.
    """
    if ranks.size == 1:
        return config  # One process can put the choice off until it needs a sampler.
    if config.server:
        return replace(config, use_vllm=False)
    choices = ranks.run_and_gather(lambda: choose_vllm(config, source))
    choice = announce_choice(min(choices, key=lambda one: one.is_used), config)
    return replace(config, use_vllm=choice.is_used)


def load_for_inference(source: ModelSource) -> tuple[PreTrainedModel, Capabilities]:
    """Load the model onto its device, with every fast path switched on that passes its self-test."""
    model = source.load(source.dtype).to(source.device)
    return model, check_and_enable_fast_paths(model, source)


def _start_vllm(
    source: ModelSource, config: SamplerConfig, max_model_len: int, colocation: Colocation | None
) -> VllmSampler:
    """Start a vLLM engine. With `colocation`, also load the trainer's weights into it.

    In that case, either every rank gets an engine, or every rank raises `VllmError`.
    """
    if colocation is None:
        return VllmSampler(source, config, max_model_len, skeleton=None)
    ranks = colocation.ranks
    try:
        sampler = VllmSampler(source, config, max_model_len, colocation.skeleton)
    except VllmError as error:
        if ranks.barrier(_START_TIMEOUT_SECONDS):
            ranks.raise_on_all(error)
        raise
    try:
        ranks.barrier()
        ranks.raise_on_all(None)
        weights = colocation.get_weights()
        # If vLLM cannot take this model's weights, that should show here, not after hours of reference rollouts.
        ranks.run_and_gather(lambda: sampler.load(weights.items()))
    except VllmError:
        sampler.close(keep_process_group=True)
        raise
    return sampler
