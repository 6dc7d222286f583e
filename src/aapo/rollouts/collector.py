"""The groups of a training step: the policy's samples, and the reference's beside them."""

import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import count, islice
from typing import Any

from torch import Tensor

from aapo.algorithms.skipping import Streaks
from aapo.devices.profiles import device_profile
from aapo.policy.weights import Policy
from aapo.rollouts.generator import Played, RolloutGenerator
from aapo.rollouts.order import Order, ScheduledPrompt
from aapo.rollouts.reference import ReferenceModel
from aapo.rollouts.stopwatch import Stopwatch
from aapo.rollouts.types import RolloutBatch, RolloutGroup, RolloutRequest
from aapo.sampling.types import Sampler
from aapo.utils.storage import derive_seed

_BATCHES_AHEAD = 2  # so that rows which finish early are replaced


@dataclass(frozen=True)
class CollectorConfig:
    seed: int
    prompts_per_step: int
    num_generations: int
    sampling_rounds: int  # more than one is dynamic sampling
    reference_end: int  # the position up to which the starting model's samples will be needed
    skip_equal_prompts: bool
    sampling_batch_size: int | None

    @property
    def keeps_every_prompt(self) -> bool:
        return self.sampling_rounds == 1 and not self.skip_equal_prompts


@dataclass(frozen=True)
class RolloutCollector:
    shape: CollectorConfig
    order: Order
    roller: RolloutGenerator
    policy: Policy
    sampler: Sampler
    reference: ReferenceModel

    def collect(
        self, position: int, trainer_state: Any, watch: Stopwatch, streaks: Streaks | None = None
    ) -> RolloutBatch:
        wanted, upcoming = self.shape.prompts_per_step, self._upcoming(position, streaks)
        visits: list[ScheduledPrompt] = []
        drawn: list[RolloutGroup] = []
        with watch("sampling"):
            frozen = self.load_policy()
            for _ in range(self.shape.sampling_rounds):
                visits += islice(upcoming, wanted)
                drawn += self.roller.roll(self.sampler, list(map(self._ask, visits[-wanted:])), trainer_state, watch)
                if sum(group.is_mixed for group in drawn) >= wanted:
                    break
        kept = list(range(len(drawn)))
        if len(drawn) > wanted:  # if the rounds ran out, groups with equal results fill the step to its size
            kept = sorted(kept, key=lambda index: not drawn[index].is_mixed)[:wanted]
        groups = [drawn[index] for index in kept]

        if self.reference.samples:
            with watch("reference"):
                play = partial(self._play_reference, cache(partial(self._load_reference, frozen)))
                asks = [self.reference.ask(visits[index]) for index in kept]
                theirs = self.roller.gather(play, asks, trainer_state, watch)
            groups = [replace(group, reference=other.samples) for group, other in zip(groups, theirs, strict=True)]
        self.sampler.release()
        return RolloutBatch(groups, drawn, skipped=visits[-1].position + 1 - position - len(visits))

    def load_policy(self) -> dict[str, Tensor]:
        """Give the sampler the current weights, gathered once. Returns those that are frozen."""
        weights = self.policy.weights()
        self.policy.ranks.gather(lambda: self.sampler.load(weights.items()))
        return {name: weight for name, weight in weights.items() if name not in self.policy.masters}

    def _upcoming(self, start: int, streaks: Streaks | None) -> Iterator[ScheduledPrompt]:
        for position in count(start):
            chance = streaks.chance(self.order.problem_at(position).number) if streaks else 1
            if chance == 1 or random.Random(derive_seed(self.shape.seed, "skip", position)).random() < chance:
                yield from self.order.visits(position, 1)

    def _ask(self, visit: ScheduledPrompt) -> RolloutRequest:
        seeds = [derive_seed(self.shape.seed, visit.position, index) for index in range(self.shape.num_generations)]
        return RolloutRequest(visit.problem, visit.prompt_ids, seeds, visit.episode_seed)

    def _play_reference(self, sampler: Callable[[], Sampler], asks: Sequence[RolloutRequest]) -> Played:
        # The first step draws only for itself, so that the user soon sees whether an update works.
        if asks and self.shape.keeps_every_prompt and asks[0].position >= self.shape.prompts_per_step:
            self.reference.draw_ahead(asks, partial(self._later, asks), sampler)
        return self.reference.play(asks, sampler)

    def _later(self, asks: Sequence[RolloutRequest]) -> list[RolloutRequest]:
        """Those that take the same places in the next steps, and so fall to the same rank."""
        rows = self.shape.sampling_batch_size or device_profile(self.policy.device).most_rows
        steps = _BATCHES_AHEAD * rows // (len(asks) * self.reference.samples)
        positions = (ask.position + step * self.shape.prompts_per_step for step in range(1, steps) for ask in asks)
        return [self.reference.ask(self.order.visits(at, 1)[0]) for at in positions if at < self.shape.reference_end]

    def _load_reference(self, frozen: dict[str, Tensor]) -> Sampler:
        self.sampler.load(self.reference.weights(frozen).items())
        return self.sampler
