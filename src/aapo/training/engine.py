"""The sampler of a training run. All ranks end up with the same kind."""

from aapo.models.loading.source import ModelSource
from aapo.planning.fit import MemoryPlan
from aapo.policy.weights import Policy
from aapo.sampling.native.sampler import NativeSampler
from aapo.sampling.types import Sampler, SamplerConfig
from aapo.sampling.vllm.choice import VllmChoice, announce_choice
from aapo.sampling.vllm.sampler import VllmError, VllmSampler

# Engines start together, so ranks that are not done by then are waiting for the one that failed.
_PATIENCE_SECONDS = 120


def open_sampler(source: ModelSource, engine: SamplerConfig, tokens: int, policy: Policy, fit: MemoryPlan) -> Sampler:
    """`tokens` is the longest sequence. vLLM, if it is used, comes loaded with the policy's weights."""
    if fit.vllm.is_used:
        try:
            return _start_vllm(source, engine, tokens, policy)
        except VllmError as error:
            if engine.use_vllm is True or not policy.ranks.is_whole:
                raise
            announce_choice(VllmChoice(False, error.cause), engine)
    return NativeSampler(
        policy.skeleton, engine.sampling_batch_size, fit.strategy.cache_bytes, fit.strategy.merges_lora
    )


def _start_vllm(source: ModelSource, engine: SamplerConfig, tokens: int, policy: Policy) -> Sampler:
    ranks = policy.ranks
    try:
        sampler = VllmSampler(source, engine, tokens, policy.skeleton)
    except VllmError as error:
        if ranks.meet(_PATIENCE_SECONDS):
            ranks.fail_together(error)
        raise
    try:
        ranks.meet()
        ranks.fail_together(None)
        weights = policy.weights()
        # A model whose weights it cannot take should show now, not after hours of reference samples.
        ranks.gather(lambda: sampler.load(weights.items()))
    except VllmError:
        sampler.free()
        raise
    return sampler
