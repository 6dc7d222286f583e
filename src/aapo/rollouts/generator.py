"""Turning requests into scored groups: sampling, calling tools or running an agent, and computing rewards."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from types import SimpleNamespace
from typing import Protocol

from aapo.agents.agent import AgentResult
from aapo.agents.episode import EpisodeConfig
from aapo.distributed.ranks import Ranks
from aapo.errors import AapoError
from aapo.prompts.codec import PromptCodec
from aapo.rollouts.agent_player import AgentPlayer, agent_results
from aapo.rollouts.stopwatch import Stopwatch
from aapo.rollouts.types import Conversation, Rollout, RolloutGroup, RolloutRequest
from aapo.sampling.replay import replay
from aapo.sampling.types import Completion, Sampler, SamplingParams, SamplingRequest
from aapo.tools.episode import Episode
from aapo.tools.episode_manager import EpisodeManager
from aapo.utils.console import warn_once

# This yields each request's index with its unscored rollouts, in the order in which they finish.
RolloutStream = Iterable[tuple[int, list[Rollout]]]
# As in TRL, rewards are told `global_step` and `max_steps`.
TrainerState = SimpleNamespace


# This waits for the rewards that are still at work, and returns the scored groups. All ranks must call it together.
PendingGroups = Callable[[], list[RolloutGroup]]


class Scoring(Protocol):
    """The scoring of one batch. `rewards/scoring.py` implements it."""

    @property
    def is_done(self) -> bool:
        """Whether `result` would return without waiting."""

    def add(self, index: int, group: RolloutGroup) -> None:
        """Take the unscored group that has this index in the batch, and start the rewards that score one group."""

    def close(self) -> None:
        """Grade the answers and start the rewards that score the whole batch, once every group has been added."""

    def result(self) -> list[RolloutGroup]:
        """Wait for every reward, and return the scored groups in the order of their indices."""


class GroupScorer(Protocol):
    def start(self, codec: PromptCodec, trainer_state: TrainerState | None = None) -> Scoring:
        """Return a new, empty `Scoring` for one batch."""


@dataclass(frozen=True)
class RolloutGenerator:
    """Generates rollouts with whichever sampler it is given, for training, held-out scores and evaluation alike."""

    codec: PromptCodec
    sampling_params: SamplingParams
    scorer: GroupScorer
    max_completion_length: int
    max_model_len: int  # This limits a prompt and its completion together.
    episode_manager: EpisodeManager | None = None  # Only a job with tools has one.
    ranks: Ranks = field(default_factory=Ranks)
    agent_player: AgentPlayer | None = None  # Only a job with an agent has one.

    def start_groups(
        self,
        generate: Callable[[Sequence[RolloutRequest]], RolloutStream],
        requests: Sequence[RolloutRequest],
        trainer_state: TrainerState,
        stopwatch: Stopwatch,
    ) -> PendingGroups:
        """Call `generate` on this rank's share of the requests, start scoring, and return a function that finishes it.

        That function waits for any slow rewards, and gives every rank a scored group for each request, in order. All
        ranks must call both this method and that function together.
        """
        scorings: list[Scoring] = []

        def generate_own_share() -> None:
            for wave in self.start_in_waves(self.ranks.own_share(requests)):
                scorings.append(self.scorer.start(self.codec, trainer_state))
                for index, rollouts in generate(wave):
                    with stopwatch("reward"):
                        scorings[-1].add(index, RolloutGroup(wave[index].problem, rollouts))
                with stopwatch("reward"):
                    scorings[-1].close()

        def own_rollouts(_: Sequence[RolloutRequest]) -> list[list[Rollout]]:
            with stopwatch("reward"):  # Only the rollouts are sent, since every rank has the problems.
                return [group.rollouts for scoring in scorings for group in scoring.result()]

        def finish() -> list[RolloutGroup]:
            gathered = self.ranks.split_and_gather(own_rollouts, requests)
            if self.agent_player:
                self.ranks.run_and_gather(partial(self.agent_player.agent.check_results, agent_results(gathered)))
            return [RolloutGroup(one.problem, rollouts) for one, rollouts in zip(requests, gathered, strict=True)]

        self.ranks.run_and_gather(generate_own_share, stoppable=True)
        return finish

    def stream_groups(
        self, sampler: Sampler, requests: Sequence[RolloutRequest], trainer_state: TrainerState | None = None
    ) -> Iterator[tuple[int, RolloutGroup]]:
        """Sample and score the requests on this rank alone, and yield each one's index and group when it is scored."""
        pending: dict[int, Scoring] = {}
        first = 0
        check_agent = self.make_agent_failure_check()
        for wave in self.start_in_waves(requests):
            for index, rollouts in check_agent(self.generate(sampler, wave)):
                scoring = pending[first + index] = self.scorer.start(self.codec, trainer_state)
                scoring.add(0, RolloutGroup(wave[index].problem, rollouts))
                scoring.close()
                for done in [place for place, one in pending.items() if one.is_done]:
                    yield done, pending.pop(done).result()[0]
            first += len(wave)
        for index, scoring in pending.items():
            yield index, scoring.result()[0]

    def make_agent_failure_check(self) -> Callable[[RolloutStream], RolloutStream]:
        """Return a filter for rollout streams, which raises if the agent has failed in most of the rollouts so far.

        The filter reads a whole stream before it passes any of it on, and counts over all the streams that it is given.
        It also raises if nothing gives the rollouts a reward. Without an agent, it returns the stream unchanged.
        """
        results: list[AgentResult] = []

        def check(wave: RolloutStream) -> RolloutStream:
            if not self.agent_player:
                return wave
            groups = list(wave)
            results.extend(agent_results(rollouts for _, rollouts in groups))
            self.agent_player.agent.check_results(results)
            return groups

        return check

    def start_in_waves(self, requests: Sequence[RolloutRequest]) -> Iterator[Sequence[RolloutRequest]]:
        """Yield the requests in chunks, called waves, that each fit within `max_open_episodes`.

        With tools, a wave holds copies of the requests with an episode started for each seed, and those episodes end
        when the next wave is taken. Without tools or an agent, all requests form one wave.
        """
        owner = self.episode_manager or self.agent_player
        if not (owner and requests):
            yield requests
            return
        size = max(1, owner.max_open_episodes // len(requests[0].seeds))
        for start in range(0, len(requests), size):
            wave = [replace(request, episodes=[]) for request in requests[start : start + size]]
            if not self.episode_manager:
                yield wave
                continue
            for request in wave:
                self.reset_episodes(request)
            yield wave
            for request in wave:
                self.episode_manager.end_episodes(request.episodes)
            self.episode_manager.timed_out_calls.report()

    def reset_episodes(self, request: RolloutRequest) -> None:
        """End any episodes that the request has, and give it a new one for each seed."""
        assert self.episode_manager is not None
        self.episode_manager.end_episodes(request.episodes)
        request.episodes[:] = self.episode_manager.start_episodes(
            request.problem, len(request.seeds), request.episode_seed
        )

    def generate(self, sampler: Sampler, requests: Sequence[RolloutRequest]) -> RolloutStream:
        """Sample the requests, and yield each one's index and unscored rollouts as it finishes.

        With tools, the requests must have their episodes, which `start_in_waves` gives them.
        """
        if self.agent_player:
            yield from self.play_agent(lambda: sampler, requests)
            return
        parts = [(index, part) for index, request in enumerate(requests) for part in self._sampling_requests(request)]
        finished: dict[int, dict[int, Completion]] = defaultdict(dict)
        for part_index, completions in sampler.stream([part for _, part in parts], self.sampling_params):
            index, part = parts[part_index]
            request = requests[index]
            finished[index].update(zip(part.seeds, completions, strict=True))
            if len(finished[index]) == len(request.seeds):
                by_seed = finished.pop(index)
                yield index, self._as_rollouts(request, [by_seed[seed] for seed in request.seeds])

    def play_agent(self, get_sampler: Callable[[], Sampler], requests: Sequence[RolloutRequest]) -> RolloutStream:
        """Run the agent on the requests, and yield each one's index and unscored rollouts as it finishes.

        `get_sampler` is called only if some turn is not cached.
        """
        assert self.agent_player is not None
        config = EpisodeConfig(self.sampling_params, self.max_completion_length, self.max_model_len)
        return self.agent_player.play(requests, config, get_sampler)

    def replay(
        self, requests: Sequence[RolloutRequest], stored: Sequence[Sequence[list[int]]]
    ) -> list[list[Rollout] | None]:
        """Rebuild rollouts from the token ids that are stored for the first seeds of each request.

        Tool calls are made again, so that environments reach their final state. If a reply now differs from the stored
        one, that request's result is None.
        """
        if not self.episode_manager:
            groups = [[Completion(ids, [], self.sampling_params.should_stop(ids)) for ids in group] for group in stored]
            return list(map(self._as_rollouts, requests, groups))
        parts = [
            SamplingRequest(episode.prompt_ids, [0], self._max_tokens(episode.prompt_ids, request), [episode])
            for request, group in zip(requests, stored, strict=True)
            for episode in request.episodes[: len(group)]
        ]
        replayed = iter(replay(parts, [ids for group in stored for ids in group], self.sampling_params))
        results = []
        for request, group in zip(requests, stored, strict=True):
            unchanged = [completion for completion in islice(replayed, len(group)) if completion]
            results.append(self._as_rollouts(request, unchanged) if len(unchanged) == len(group) else None)
        return results

    def _sampling_requests(self, request: RolloutRequest) -> list[SamplingRequest]:
        """Return one request to the sampler for each distinct prompt, as environments may give each seed its own."""
        if not request.episodes:
            max_tokens = self._max_tokens(request.prompt_ids, request) - len(request.hint_ids)
            return [SamplingRequest([*request.prompt_ids, *request.hint_ids], request.seeds, max_tokens)]
        by_prompt: dict[tuple[int, ...], dict[int, Episode]] = defaultdict(dict)
        for seed, episode in zip(request.seeds, request.episodes, strict=True):
            by_prompt[tuple(episode.prompt_ids)][seed] = episode
        return [
            SamplingRequest(prompt_ids, list(episodes), self._max_tokens(prompt_ids, request), list(episodes.values()))
            for prompt_ids, episodes in by_prompt.items()
        ]

    def _as_rollouts(self, request: RolloutRequest, completions: Sequence[Completion]) -> list[Rollout]:
        """Return the completions as unscored rollouts, with any hint put in front of their tokens.

        With tools, each rollout also gets its episode and its transcript.
        """
        if hint := list(request.hint_ids):
            hinted = [
                replace(one, ids=hint + one.ids, mask=[0] * len(hint) + [1] * len(one.ids)) for one in completions
            ]
            return [Rollout(request.prompt_ids, completion, hint_tokens=len(hint)) for completion in hinted]
        if not request.episodes:
            return [Rollout(request.prompt_ids, completion) for completion in completions]
        return [
            Rollout(episode.prompt_ids, completion, self._transcript(episode), episode)
            for episode, completion in zip(request.episodes, completions, strict=False)
        ]

    def _transcript(self, episode: Episode) -> Conversation:
        """Return the episode's messages, answer and counts as a `Conversation`, with its last turn decoded to text."""
        return Conversation(
            prompt=episode.prompt,
            messages=episode.messages,
            last_turn=self.codec.decode(episode.last_turn),
            answer=episode.answer,
            turns=episode.turns,
            calls=episode.calls,
            failures=len(episode.failures),
            is_cut_off_by_reply=episode.is_cut_off_by_reply,
        )

    def _max_tokens(self, prompt_ids: Sequence[int], request: RolloutRequest) -> int:
        """Return `max_completion_length`, or the room that this prompt leaves in the context if that is less.

        Raise if it leaves none, which can happen when an environment has added to the prompt.
        """
        room = self.max_model_len - len(prompt_ids)
        if room < 1:
            raise AapoError(
                f"With what the environment added, the prompt of row {request.problem.number} has {len(prompt_ids):,} "
                "tokens, and no room is left for an answer. Shorten what reset returns, or raise max_prompt_length."
            )
        if request.episodes and request.episodes[0].instance and room < self.max_completion_length:
            warn_once("what an environment added leaves some answers less room. See max_prompt_length.")
        return min(self.max_completion_length, room)
