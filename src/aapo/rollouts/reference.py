"""The reference model, and its cached rollouts. It has no sampler of its own, and borrows the policy's."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from torch import Tensor

from aapo.errors import AapoError
from aapo.models.loading.architecture import is_within, non_text_modules
from aapo.models.loading.source import ModelSource
from aapo.rollouts.cache import ReferenceCache
from aapo.rollouts.generator import RolloutGenerator, RolloutStream
from aapo.rollouts.order import Order, ScheduledPrompt
from aapo.rollouts.types import Rollout, RolloutRequest
from aapo.sampling.types import Sampler
from aapo.user_code.fingerprint import plain_value
from aapo.utils.console import notice, progress_bar
from aapo.utils.storage import derive_seed, digest

_PROMPTS_FILLED_AT_ONCE = 1024


class ReferenceModel:
    """The frozen starting model or, with `reference_update_steps`, the latest snapshot of the policy."""

    def __init__(
        self,
        source: ModelSource,
        generator: RolloutGenerator,
        cache: ReferenceCache | None,
        num_generations: int,
        reuses_first_epoch: bool,
        starting_adapter: dict[str, Tensor] | None = None,
    ) -> None:
        self.source, self.generator, self.cache = source, generator, cache
        self.num_generations, self.reuses_first_epoch = num_generations, reuses_first_epoch
        # This is the reference's copy of the weights that the policy trains. Without LoRA it is loaded on first use.
        self.trainable_weights = starting_adapter
        self.is_replaced = False
        self.sampled_prompts = 0
        self._has_reported_stale_entry = False

    def weights(self, frozen: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return all the reference's weights by name. Without LoRA, the starting model is loaded on first use.

        `frozen` holds those that it shares with the policy, such as LoRA's base.
        """
        if self.trainable_weights is None:
            self.trainable_weights = self._load_starting_weights()
        elif self.is_replaced and not frozen:
            frozen = self._non_text_weights
        return {**frozen, **self.trainable_weights}

    def set_weights(self, trainable_weights: dict[str, Tensor]) -> None:
        """Make this snapshot of the policy the reference, and stop using the cache of the starting model's rollouts."""
        self.trainable_weights, self.is_replaced, self.cache = trainable_weights, True, None

    def request(self, prompt: ScheduledPrompt) -> RolloutRequest:
        """Return the reference's request for a prompt, with its cache key and the seeds that derive from that key.

        The key ignores the run's seed, so that runs with different seeds share one cache. What goes into the key is
        part of the cache's stored format.
        """
        params = self.generator.sampling_params
        sampling = {
            **{name: getattr(params, name) for name in ("temperature", "top_p", "top_k", "end_ids")},
            **({"stop": params.stops.strings} if params.stops else {}),
            "max_tokens": self.generator.max_completion_length,
            "dtype": self.source.dtype_name,
        }
        occurrence = prompt.first_occurrence if self.reuses_first_epoch else prompt.occurrence
        key = digest(self.source.fingerprint, prompt.prompt_ids, sampling, occurrence)
        if prompt.hint_ids:
            key = digest(key, "hint", prompt.hint_ids)
        if self.generator.episode_manager:
            toolbox = self.generator.episode_manager.toolbox
            episode = [prompt.episode_seed, plain_value(prompt.problem.row)] if toolbox.pools else None
            key = digest(key, toolbox.fingerprints, toolbox.config.max_tool_calling_iterations, episode)
        if self.generator.agent_player:  # The agent itself need not count, since each turn is cached under its context.
            key = digest(key, "agent", prompt.episode_seed, plain_value(prompt.problem.row))
        seeds = [derive_seed(key, index) for index in range(self.num_generations)]
        return RolloutRequest(
            prompt.problem,
            prompt.prompt_ids,
            seeds,
            prompt.episode_seed,
            cache_key=key,
            position=prompt.position,
            hint_ids=prompt.hint_ids,
        )

    def prefetch(
        self,
        requests: Sequence[RolloutRequest],
        later_requests: Callable[[], list[RolloutRequest]],
        get_sampler: Callable[[], Sampler],
    ) -> None:
        """If any request has no cache entry, sample and cache all that have none, including any of `later_requests()`.

        One large batch samples faster than several small ones. Nothing is done with tools, with an agent, or without a
        cache that can be written.
        """
        if not self.cache or self.cache.has_failed or self.generator.episode_manager or self.generator.agent_player:
            return
        if all(map(self._read_cache, requests)):
            return
        distinct = {request.cache_key: request for request in [*requests, *later_requests()]}
        missing = [request for request in distinct.values() if not self._read_cache(request)]
        # Nothing is stored until all are sampled, so that a run that is stopped here resumes with the same batch.
        for index, rollouts in list(self.generator.generate(get_sampler(), missing)):
            self._write_cache(missing[index], rollouts)

    def generate(self, requests: Sequence[RolloutRequest], get_sampler: Callable[[], Sampler]) -> RolloutStream:
        """Yield each request's index and rollouts, reading what is cached, and sampling and caching the rest."""
        if self.generator.agent_player:
            yield from self._play_agent(requests, get_sampler)
            return
        cached = self.generator.replay(requests, [self._read_cache(request) for request in requests])
        remainders: dict[int, RolloutRequest] = {}
        for index, (request, rollouts) in enumerate(zip(requests, cached, strict=True)):
            if rollouts is None:
                self._remove_stale_entry(request)
                self.generator.reset_episodes(request)
            if rollouts and len(rollouts) == self.num_generations:
                yield index, rollouts
            else:
                done = len(rollouts or [])
                remainders[index] = replace(request, seeds=request.seeds[done:], episodes=request.episodes[done:])
        if not remainders:
            return
        indices = list(remainders)
        for place, sampled in self.generator.generate(get_sampler(), list(remainders.values())):
            index = indices[place]
            rollouts = (cached[index] or []) + sampled
            self._write_cache(requests[index], rollouts)
            yield index, rollouts

    def fill_cache(self, order: Order, positions: range, get_sampler: Callable[[], Sampler]) -> int:
        """Cache the rollouts for these positions in the data order, and return how many prompts had to be sampled.

        This shows a progress bar, and raises if the cache cannot be written.
        """
        assert self.cache is not None
        sampled_before, check_agent = self.sampled_prompts, self.generator.make_agent_failure_check()
        with progress_bar("Reference", len(positions), "prompt") as bar:
            for start in range(0, len(positions), _PROMPTS_FILLED_AT_ONCE):
                chunk = positions[start : start + _PROMPTS_FILLED_AT_ONCE]
                requests = [self.request(order.prompt_at(position)) for position in chunk]
                distinct = list({request.cache_key: request for request in requests}.values())
                for wave in self.generator.start_in_waves(distinct):
                    for _ in check_agent(self.generate(wave, get_sampler)):
                        if self.cache.has_failed:
                            raise AapoError("Free some space, or set reference_cache to a folder that can be written.")
                        bar.update()
                bar.update(start + len(chunk) - bar.n)
        return self.sampled_prompts - sampled_before

    def _play_agent(self, requests: Sequence[RolloutRequest], get_sampler: Callable[[], Sampler]) -> RolloutStream:
        """Run the agent, and yield each request's index and rollouts. Cached turns are reused, and new ones cached.

        A cache entry has a list for each turn: the turn's key, followed by its tokens.
        """
        entries = [self.cache.read(request.cache_key) if self.cache else [] for request in requests]
        turns = [{key: ids for key, *ids in entry} for entry in entries]
        with_turns = [replace(request, cached_turns=own) for request, own in zip(requests, turns, strict=True)]
        for index, rollouts in self.generator.play_agent(get_sampler, with_turns):
            if len(turns[index]) > len(entries[index]):
                self.sampled_prompts += 1
                if self.cache:
                    self.cache.write(requests[index].cache_key, [[key, *ids] for key, ids in turns[index].items()])
            yield index, rollouts

    def _load_starting_weights(self) -> dict[str, Tensor]:
        return dict(self.source.load(self.source.dtype).named_parameters())

    @cached_property
    def _non_text_weights(self) -> dict[str, Tensor]:
        """The weights of modules such as a vision encoder, which are never trained."""
        modules = non_text_modules(self.source.meta_model())
        if not modules:
            return {}
        return {name: weight for name, weight in self._load_starting_weights().items() if is_within(name, modules)}

    def _write_cache(self, request: RolloutRequest, rollouts: Sequence[Rollout]) -> None:
        """Count the request as sampled, and store its token ids if there is a cache."""
        self.sampled_prompts += 1
        if self.cache:
            self.cache.write(_entry_key(request), [one.completion.ids[one.hint_tokens :] for one in rollouts])

    def _read_cache(self, request: RolloutRequest) -> list[list[int]]:
        """Return the token ids of the request's cached completions, which may be fewer than it needs."""
        return self.cache.read(_entry_key(request))[: self.num_generations] if self.cache else []

    def _remove_stale_entry(self, request: RolloutRequest) -> None:
        """Remove an entry whose stored tool replies differ from the replayed ones, and tell the user the first time."""
        assert self.cache is not None
        self.cache.remove(_entry_key(request))
        if not self._has_reported_stale_entry:
            notice(
                "A tool's reply differs from the one in the reference cache, so such episodes are sampled again. "
                "If the tools are not meant to repeat themselves, turn replay_tools off."
            )
        self._has_reported_stale_entry = True


def _entry_key(request: RolloutRequest) -> str:
    """Return the request's key, extended by what its environments added to the prompt when they were reset."""
    if not request.episodes:
        return request.cache_key
    return digest(request.cache_key, sorted({tuple(episode.prompt_ids) for episode in request.episodes}))
