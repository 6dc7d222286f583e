"""A sampler for a model that is not being trained."""

from typing import Any

from aapo.models.loading.architecture import check_causal
from aapo.models.loading.source import ModelSource
from aapo.models.probe.fast_path import enable_fast_path
from aapo.models.skeleton import Blueprint
from aapo.sampling.native.sampler import BuiltinSampler
from aapo.sampling.server import ServerSampler
from aapo.sampling.types import Engine, Sampler
from aapo.sampling.vllm.choice import VllmChoice, announce, choose_vllm
from aapo.sampling.vllm.sampler import VllmError, VllmSampler


def load_for_inference(source: ModelSource) -> Any:
    model = source.load(source.dtype).to(source.device)
    check_causal(model, source.name)
    enable_fast_path(model)
    return model


def open_sampler(source: ModelSource, engine: Engine, tokens: int) -> Sampler:
    """`tokens` is the longest prompt and completion together."""
    if engine.server:
        return ServerSampler(engine.server, source.tokenizer, engine.sampling_batch_size)
    if announce(choose_vllm(engine, source), engine).is_used:
        try:
            return VllmSampler(source, engine, tokens, blueprint=None)
        except VllmError as error:
            if engine.use_vllm is True:
                raise
            announce(VllmChoice(False, error.cause), engine)
    model = load_for_inference(source)
    sampler = BuiltinSampler(Blueprint(model, source.device, source.dtype), engine.sampling_batch_size)
    sampler.load(model.named_parameters())
    return sampler
