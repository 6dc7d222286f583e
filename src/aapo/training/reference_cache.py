"""`aapo reference`: filling the cache ahead of training."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import torch

from aapo.config.builders import sampler_config
from aapo.config.training import ReferenceSettings
from aapo.devices.contention import yielding_when_busy
from aapo.devices.selection import without_cudnn_attention
from aapo.distributed.ranks import Ranks, join_ranks
from aapo.errors import AapoError
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.logprobs import completion_logprobs
from aapo.models.forward.packed import PromptGroup
from aapo.models.loading.files import fingerprint
from aapo.planning.plan import Plan, make_plan
from aapo.sampling.factory import open_sampler
from aapo.sampling.server import ServerSampler
from aapo.sampling.types import Sampler, SamplerConfig, SamplingParams, SamplingRequest, sample
from aapo.sampling.vllm.choice import announce_choice, choose_vllm
from aapo.utils.failures import explained_failures

_LARGEST_GAP = 0.05  # mean, in nats a token: above bfloat16's noise


def fill_reference_cache(settings: ReferenceSettings) -> str:
    if settings.margin == "pooled":
        raise AapoError("The pooled margin takes no samples from the reference, so there is nothing to fill.")
    if settings.margin == "none":
        raise AapoError(f"{settings.algorithm} takes no samples from the reference. Set algorithm to aapo.")
    plan = make_plan(settings)
    reference = plan.reference(plan.roller(Ranks()))
    if plan.stage and not settings.replay_tools:
        raise AapoError("With replay_tools off, the reference's episodes are not cached. Turn it on, or just train.")
    if reference.cache is None:
        raise AapoError("reference_cache is off. Set it to a folder, or to auto.")
    with (
        explained_failures(),
        yielding_when_busy(),
        without_cudnn_attention(),
        join_ranks(plan.source.device, settings.ddp_timeout) as ranks,
    ):
        engine = _agree_on_vllm(sampler_config(settings), plan, ranks)

        @cache
        def sampler() -> Sampler:
            opened = open_sampler(plan.source, engine, plan.longest_sequence)
            ranks.endings.callback(opened.close)
            if isinstance(opened, ServerSampler):
                _check_served_context(opened, plan)
                _check_served_weights(opened, plan)
            return opened

        positions = plan.reference_positions
        mine = positions[ranks.rank :: ranks.size]
        if ranks.size > 1 and engine.use_vllm:
            sampler()  # engines start together, so a rank with nothing left to sample must start one too
        new = sum(ranks.gather(lambda: reference.fill(plan.order, mine, sampler)))
    return f"Sampled {new:,} of {len(positions):,} prompts; the rest were cached. Cache: {reference.cache.folder}"


def _agree_on_vllm(engine: SamplerConfig, plan: Plan, ranks: Ranks) -> SamplerConfig:
    if ranks.size == 1:
        return engine  # alone, it can choose once something turns out to be missing
    is_used = False
    if not engine.server:
        choices = ranks.gather(lambda: choose_vllm(engine, plan.source))
        is_used = announce_choice(min(choices, key=lambda one: one.is_used), engine).is_used
    return replace(engine, use_vllm=is_used)


def _check_served_context(server: ServerSampler, plan: Plan) -> None:
    """Samples that the server cut short would be cached as if they had had the run's full length."""
    needed = min(plan.longest_sequence, plan.data.longest_prompt + plan.settings.max_completion_length)
    if server.context and server.context < needed:
        raise AapoError(
            f"The server's max_model_len is {server.context:,} tokens, and this run's samples may have {needed:,}. "
            f"Start it with --max-model-len {needed}, or lower max_completion_length."
        )


def _check_served_weights(server: ServerSampler, plan: Plan) -> None:
    """What the server samples is filed under the local model's weights, so it must be that model."""
    source = plan.source
    wrong = f"The server's {server.card['id']} is not the model {source.name}"
    root = Path(str(server.card.get("root")))
    if (root / "config.json").is_file() and fingerprint(root) != source.fingerprint:
        raise AapoError(f"{wrong}: their files differ. Serve the starting model.")
    prompt = plan.order.visits(0, 1)[0].prompt_ids
    request = SamplingRequest(prompt, range(4), min(32, plan.settings.max_completion_length))
    completions = sample(server, [request], SamplingParams(1.0, 1.0, 0, source.end_ids))[0]
    if not all(len(completion.logprobs) == len(completion.ids) > 0 for completion in completions):
        raise AapoError("The server returns no token ids and log-probabilities, which the cache needs. Use vLLM.")
    tree = PromptGroup(prompt, [completion.ids for completion in completions])
    served = torch.tensor([value for completion in completions for value in completion.logprobs])
    gap = (completion_logprobs(source.load(source.dtype), Capabilities(), [tree], 1.0) - served).abs().mean()
    if gap > _LARGEST_GAP:
        raise AapoError(f"{wrong}: log-probabilities differ by {gap:.2f} a token. Serve the starting model.")
