"""A sampler for a model that is not being trained."""

from typing import Any

from aapo.models.forward.capabilities import Capabilities
from aapo.models.loading.architecture import check_causal
from aapo.models.loading.source import ModelSource
from aapo.models.probe.fast_path import enable_fast_paths
from aapo.models.skeleton import ModelSkeleton
from aapo.sampling.native.sampler import NativeSampler
from aapo.sampling.server import ServerSampler
from aapo.sampling.types import Sampler, SamplerConfig
from aapo.sampling.vllm.choice import VllmChoice, announce_choice, choose_vllm
from aapo.sampling.vllm.sampler import VllmError, VllmSampler


def load_for_inference(source: ModelSource) -> tuple[Any, Capabilities]:
    model = source.load(source.dtype).to(source.device)
    check_causal(model, source.name)
    return model, enable_fast_paths(model)


def open_sampler(source: ModelSource, engine: SamplerConfig, tokens: int) -> Sampler:
    """`tokens` is the longest prompt and completion together."""
    if engine.server:
        return ServerSampler(engine.server, source.tokenizer, engine.sampling_batch_size)
    if announce_choice(choose_vllm(engine, source), engine).is_used:
        try:
            return VllmSampler(source, engine, tokens, skeleton=None)
        except VllmError as error:
            if engine.use_vllm is True:
                raise
            announce_choice(VllmChoice(False, error.cause), engine)
    model, capabilities = load_for_inference(source)
    sampler = NativeSampler(ModelSkeleton(model, capabilities, source.device, source.dtype), engine.sampling_batch_size)
    sampler.load(model.named_parameters())
    return sampler
