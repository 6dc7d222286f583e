"""`aapo reference`: filling the cache ahead of training."""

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
from aapo.models.loading.files import model_fingerprint
from aapo.planning.plan import Plan, make_plan
from aapo.sampling.factory import agree_on_vllm, open_sampler
from aapo.sampling.server import ServerSampler
from aapo.sampling.types import Sampler, SamplingParams, SamplingRequest, sample
from aapo.tools.mcp_servers import closing_mcp_servers
from aapo.utils.failures import explain_machine_failures

_LARGEST_GAP = 0.05  # This is a mean in nats per token, and is larger than bfloat16's noise.


@closing_mcp_servers()
def fill_reference_cache(settings: ReferenceSettings) -> str:
    """Sample and cache the reference model's rollouts for a run ahead of training, and return a summary to print.

    Prompts that are already cached are skipped. Raise `AapoError` if the run would not use the cache.
    """
    if settings.margin == "pooled":
        raise AapoError("The pooled margin takes no samples from the reference, so there is nothing to fill.")
    if settings.margin == "none":
        raise AapoError(f"{settings.algorithm} takes no samples from the reference. Set algorithm to aapo.")
    if settings.warm_start_steps:
        raise AapoError("The reference is the model after the warm start, which has yet to be trained. Just train.")
    plan = make_plan(settings)
    reference = plan.build_reference(plan.build_generator(Ranks()))
    if plan.has_episodes and not settings.replay_tools:
        raise AapoError("With replay_tools off, the reference's episodes are not cached. Turn it on, or just train.")
    if reference.cache is None:
        raise AapoError("reference_cache is off. Set it to a folder, or to auto.")
    with (
        explain_machine_failures(),
        yielding_when_busy(),
        without_cudnn_attention(),
        join_ranks(plan.source.device, settings.ddp_timeout) as ranks,
    ):
        config = agree_on_vllm(plan.source, sampler_config(settings), ranks)

        @cache
        def get_sampler() -> Sampler:
            opened = open_sampler(plan.source, config, plan.longest_sequence)
            ranks.teardown.callback(opened.close)
            if isinstance(opened, ServerSampler):
                _check_served_context(opened, plan)
                _check_served_weights(opened, plan)
            return opened

        positions = plan.reference_positions
        mine = positions[ranks.rank :: ranks.size]
        if ranks.size > 1 and config.use_vllm:
            get_sampler()  # Engines start together, so a rank with nothing left to sample must start one too.
        new = sum(ranks.run_and_gather(lambda: reference.fill_cache(plan.order, mine, get_sampler)))
    return f"Sampled {new:,} of {len(positions):,} prompts; the rest were cached. Cache: {reference.cache.folder}"


def _check_served_context(server: ServerSampler, plan: Plan) -> None:
    """Refuse a server whose context is too short. Samples that it cut off would be cached as if they were whole."""
    needed = min(plan.longest_sequence, plan.data.longest_prompt + plan.settings.max_completion_length)
    if server.max_model_len and server.max_model_len < needed:
        raise AapoError(
            f"The server's max_model_len is {server.max_model_len:,} tokens, and this run may need {needed:,}. "
            f"Start it with --max-model-len {needed}, or lower max_completion_length."
        )


def _check_served_weights(server: ServerSampler, plan: Plan) -> None:
    """Refuse a server that holds another model, since its samples would be cached under this model's weights."""
    source = plan.source
    wrong = f"The server's {server.model_card['id']} is not the model {source.name}"
    root = Path(str(server.model_card.get("root")))
    if (root / "config.json").is_file() and model_fingerprint(root) != source.fingerprint:
        raise AapoError(f"{wrong}: their files differ. Serve the starting model.")
    prompt = plan.order.prompt_at(0).prompt_ids
    request = SamplingRequest(prompt, range(4), min(32, plan.settings.max_completion_length))
    completions = sample(server, [request], SamplingParams(1.0, 1.0, 0, source.end_ids))[0]
    if not all(len(completion.logprobs) == len(completion.ids) > 0 for completion in completions):
        raise AapoError("The server returns no token ids and log-probabilities, which the cache needs. Use vLLM.")
    group = PromptGroup(prompt, [completion.ids for completion in completions])
    served = torch.tensor([value for completion in completions for value in completion.logprobs])
    gap = (completion_logprobs(source.load(source.dtype), Capabilities(), [group], 1.0) - served).abs().mean()
    if gap > _LARGEST_GAP:
        raise AapoError(f"{wrong}: log-probabilities differ by {gap:.2f} a token. Serve the starting model.")
