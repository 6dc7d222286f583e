"""Prompts in, scored groups out."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any

from aapo.distributed.ranks import Ranks
from aapo.errors import AapoError
from aapo.prompts.codec import PromptCodec
from aapo.rewards.samples import Conversation, Rollout, Sample
from aapo.rewards.scorer import Scorer
from aapo.rollouts.stopwatch import Stopwatch
from aapo.rollouts.types import RolloutGroup, RolloutRequest
from aapo.sampling.replay import replay
from aapo.sampling.types import Completion, Sampler, SamplingParams, SamplingRequest
from aapo.tools.episode import Episode
from aapo.tools.episode_manager import EpisodeManager
from aapo.utils.console import warn_once

# Each ask's index and rollouts, in any order.
Played = Iterable[tuple[int, list[Rollout]]]


@dataclass(frozen=True)
class RolloutGenerator:
    codec: PromptCodec
    options: SamplingParams
    scorer: Scorer
    max_completion_length: int
    longest_sequence: int
    stage: EpisodeManager | None = None  # with tools
    ranks: Ranks = field(default_factory=Ranks)

    def roll(
        self, sampler: Sampler, asks: Sequence[RolloutRequest], trainer_state: Any, watch: Stopwatch
    ) -> list[RolloutGroup]:
        return self.gather(partial(self.play, sampler), asks, trainer_state, watch)

    def gather(
        self,
        play: Callable[[Sequence[RolloutRequest]], Played],
        asks: Sequence[RolloutRequest],
        trainer_state: Any,
        watch: Stopwatch,
    ) -> list[RolloutGroup]:
        """Each rank plays a share, and calls the rewards once for it. All get all the groups, in order."""

        def roll_share(share: Sequence[RolloutRequest]) -> list[list[Sample]]:
            groups = []
            for wave in self.waves(share):
                played = dict(play(wave))
                with watch("reward"):
                    groups += self._score([played[at] for at in range(len(wave))], trainer_state)
            return groups

        return list(map(RolloutGroup, (ask.problem for ask in asks), self.ranks.map(roll_share, asks)))

    def stream(self, sampler: Sampler, asks: Sequence[RolloutRequest]) -> Iterator[tuple[int, RolloutGroup]]:
        """Each ask's index and group as soon as it is whole, in this process alone."""
        done = 0
        for wave in self.waves(asks):
            for index, rollouts in self.play(sampler, wave):
                yield done + index, RolloutGroup(wave[index].problem, self._score([rollouts])[0])
            done += len(wave)

    def waves(self, asks: Sequence[RolloutRequest]) -> Iterator[Sequence[RolloutRequest]]:
        """The asks, begun. With tools only so many are under way at once, and a wave's episodes end with it."""
        if not (self.stage and asks):
            yield asks
            return
        size = max(1, self.stage.most_episodes // len(asks[0].seeds))
        for start in range(0, len(asks), size):
            wave = [replace(ask, episodes=[]) for ask in asks[start : start + size]]
            for ask in wave:
                self.begin(ask)
            yield wave
            for ask in wave:
                self.stage.end(ask.episodes)
            self.stage.runaways.report()

    def begin(self, ask: RolloutRequest) -> None:
        """Give it new episodes, in place of any that it has."""
        assert self.stage is not None
        self.stage.end(ask.episodes)
        ask.episodes[:] = self.stage.begin(ask.problem, len(ask.seeds), ask.episode_seed)

    def play(self, sampler: Sampler, asks: Sequence[RolloutRequest]) -> Played:
        requests = [(index, request) for index, ask in enumerate(asks) for request in self._requests(ask)]
        found: dict[int, dict[int, Completion]] = defaultdict(dict)
        for place, completions in sampler.stream([request for _, request in requests], self.options):
            index, request = requests[place]
            found[index].update(zip(request.seeds, completions, strict=True))
            if len(found[index]) == len(asks[index].seeds):
                yield index, self._rollouts(asks[index], list(map(found.pop(index).__getitem__, asks[index].seeds)))

    def replay(
        self, asks: Sequence[RolloutRequest], stored: Sequence[Sequence[list[int]]]
    ) -> list[list[Rollout] | None]:
        """Rollouts from the stored tokens of each ask's first seeds. Their calls are made again, so that environments
        reach their state; where a reply differs now, the result is None."""
        if not self.stage:
            groups = [[Completion(ids, [], self.options.ends(ids)) for ids in group] for group in stored]
            return list(map(self._rollouts, asks, groups))
        requests = [
            SamplingRequest(episode.prompt_ids, [0], self._room_after(episode.prompt_ids, ask), [episode])
            for ask, group in zip(asks, stored, strict=True)
            for episode in ask.episodes[: len(group)]
        ]
        again = iter(replay(requests, [ids for group in stored for ids in group], self.options))
        same = [list(filter(None, islice(again, len(group)))) for group in stored]
        return [
            self._rollouts(ask, ours) if len(ours) == len(group) else None
            for ask, ours, group in zip(asks, same, stored, strict=True)
        ]

    def _score(self, groups: Sequence[Sequence[Rollout]], trainer_state: Any = None) -> list[list[Sample]]:
        """The rewards see the lists that tools returned. The samples, which are stored and sent, keep only text."""
        shown = [list(map(_for_rewards, group)) for group in groups]
        return [
            [replace(sample, conversation=one.conversation) for sample, one in zip(samples, group, strict=True)]
            for samples, group in zip(self.scorer.score(self.codec, shown, trainer_state), groups, strict=True)
        ]

    def _requests(self, ask: RolloutRequest) -> list[SamplingRequest]:
        """One, unless environments have shown its samples different prompts."""
        if not ask.episodes:
            return [SamplingRequest(ask.prompt_ids, ask.seeds, self._room_after(ask.prompt_ids, ask))]
        by_prompt: dict[tuple[int, ...], dict[int, Episode]] = defaultdict(dict)
        for seed, episode in zip(ask.seeds, ask.episodes, strict=True):
            by_prompt[tuple(episode.prompt_ids)][seed] = episode
        return [
            SamplingRequest(ids, [*own], self._room_after(ids, ask), [*own.values()]) for ids, own in by_prompt.items()
        ]

    def _rollouts(self, ask: RolloutRequest, completions: Sequence[Completion]) -> list[Rollout]:
        if not ask.episodes:
            return [Rollout(ask.problem, ask.prompt_ids, one) for one in completions]
        return [
            Rollout(
                ask.problem,
                episode.prompt_ids,
                one,
                self._conversation(episode),
                episode.environment,
                episode.messages_for_rewards,
            )
            for episode, one in zip(ask.episodes, completions, strict=False)
        ]

    def _conversation(self, episode: Episode) -> Conversation:
        last_turn = self.codec.decode(episode.last_turn)
        counts = episode.turns, episode.calls, len(episode.failures)
        return Conversation(
            episode.prompt, episode.messages, last_turn, episode.answer, *counts, episode.is_cut_off_by_reply
        )

    def _room_after(self, prompt_ids: Sequence[int], ask: RolloutRequest) -> int:
        room = self.longest_sequence - len(prompt_ids)
        if room < 1:
            raise AapoError(
                f"With what the environment added, the prompt of row {ask.problem.number} has {len(prompt_ids):,} "
                "tokens, and no room is left for an answer. Shorten what reset returns, or raise max_prompt_length."
            )
        if ask.episodes and ask.episodes[0].instance and room < self.max_completion_length:
            warn_once("what an environment added leaves some answers less room. See max_prompt_length.")
        return min(self.max_completion_length, room)


def _for_rewards(rollout: Rollout) -> Rollout:
    if rollout.conversation is None or rollout.messages_for_rewards is None:
        return rollout
    return replace(rollout, conversation=replace(rollout.conversation, messages=rollout.messages_for_rewards))
