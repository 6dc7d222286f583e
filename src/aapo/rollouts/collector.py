"""Choosing a training step's prompts, and collecting the policy's and the reference's rollouts of them."""

import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, islice

from aapo.algorithms.hints import HintShares
from aapo.algorithms.skipping import Streaks
from aapo.prompts.solutions import longest_hint
from aapo.rollouts.generator import PendingGroups, RolloutGenerator, RolloutStream, TrainerState
from aapo.rollouts.order import Order, ScheduledPrompt
from aapo.rollouts.reference import ReferenceModel
from aapo.rollouts.stopwatch import Stopwatch
from aapo.rollouts.types import RolloutBatch, RolloutGroup, RolloutRequest, hint_key
from aapo.sampling.types import Sampler
from aapo.utils.storage import derive_seed

_PREFETCHED_BATCHES = 2  # With more than one batch queued, the sampler can replace sequences that finish early.


@dataclass(frozen=True)
class CollectorConfig:
    seed: int
    prompts_per_step: int
    num_generations: int
    sampling_rounds: int  # More than one means dynamic sampling.
    skip_equal_prompts: bool
    hint_column: str | None
    sampling_batch_size: int
    reference_end: int  # The starting model's rollouts are needed up to this position in the data order.

    @property
    def knows_later_prompts(self) -> bool:
        """Whether later steps' prompts are known in advance, because none is skipped, discarded or given a hint."""
        return self.sampling_rounds == 1 and not self.skip_equal_prompts and not self.hint_column


@dataclass(frozen=True)
class PendingBatch:
    """A step's batch that has been sampled, and that slow rewards may still be scoring."""

    prompts: list[ScheduledPrompt]
    wait: Callable[[], RolloutBatch]


@dataclass(frozen=True)
class RolloutCollector:
    """Builds each step's batch. The caller puts the right weights into the sampler, and all ranks call together."""

    config: CollectorConfig
    order: Order
    generator: RolloutGenerator
    reference: ReferenceModel

    def sample_policy(
        self,
        sampler: Sampler,
        position: int,
        streaks: Streaks,
        hints: HintShares,
        trainer_state: TrainerState,
        stopwatch: Stopwatch,
    ) -> PendingBatch:
        """Sample a step's groups and begin to score them, taking prompts from `position` in the data order onwards.

        `streaks` decides which prompts may be skipped, and `hints` how much of its solution each is given. Dynamic
        sampling goes on for more rounds, until it has enough groups with mixed outcomes.
        """
        wanted, upcoming = self.config.prompts_per_step, self._upcoming_prompts(position, streaks)
        prompts: list[ScheduledPrompt] = []

        def start_round() -> PendingGroups:
            prompts.extend(self._with_hint(prompt, hints) for prompt in islice(upcoming, wanted))
            requests = [self._request(prompt) for prompt in prompts[-wanted:]]
            generate = partial(self.generator.generate, sampler)
            return self.generator.start_groups(generate, requests, trainer_state, stopwatch)

        if self.config.sampling_rounds == 1:
            kept, get_sampled = list(range(wanted)), start_round()
        else:
            sampled = self._sample_until_mixed(start_round)
            kept, get_sampled = self._choose_groups(sampled), sampled.copy
        positions = [prompts[index].position for index in kept]
        skipped = prompts[-1].position + 1 - position - len(prompts)

        def finish() -> RolloutBatch:
            groups = get_sampled()
            return RolloutBatch([groups[index] for index in kept], groups, positions, skipped)

        return PendingBatch([prompts[index] for index in kept], finish)

    def sample_reference(
        self,
        get_sampler: Callable[[], Sampler],
        prompts: Sequence[ScheduledPrompt],
        trainer_state: TrainerState,
        stopwatch: Stopwatch,
    ) -> PendingGroups:
        """Get the reference's rollouts of these prompts, and begin to score them.

        `get_sampler` returns a sampler with the reference's weights. It is called only if the cache lacks something.
        """
        requests = [self.reference.request(prompt) for prompt in prompts]
        generate = partial(self._generate_reference, get_sampler)
        return self.generator.start_groups(generate, requests, trainer_state, stopwatch)

    def _sample_until_mixed(self, start_round: Callable[[], PendingGroups]) -> list[RolloutGroup]:
        """Sample rounds until `prompts_per_step` groups have mixed outcomes, or `sampling_rounds` are used up.

        Return all the scored groups, whether they are mixed or not.
        """
        sampled: list[RolloutGroup] = []
        for _ in range(self.config.sampling_rounds):
            wait_for_groups = start_round()
            sampled += wait_for_groups()
            if sum(group.is_mixed for group in sampled) >= self.config.prompts_per_step:
                break
        return sampled

    def _choose_groups(self, sampled: Sequence[RolloutGroup]) -> list[int]:
        """Return the indices of a step's groups. If too few are mixed, groups with equal outcomes fill up the step."""
        indices = list(range(len(sampled)))
        if len(sampled) == self.config.prompts_per_step:
            return indices
        return sorted(indices, key=lambda index: not sampled[index].is_mixed)[: self.config.prompts_per_step]

    def _upcoming_prompts(self, start: int, streaks: Streaks) -> Iterator[ScheduledPrompt]:
        """Yield the prompts from position `start` in the data order on, without end.

        With `skip_equal_prompts`, a seeded draw keeps each one only with the probability that `streaks` gives it.
        """
        for position in count(start):
            if self.config.skip_equal_prompts:
                chance = streaks.sampling_probability(self.order.problem_at(position).key)
                if random.Random(derive_seed(self.config.seed, "skip", position)).random() >= chance:
                    continue
            yield self.order.prompt_at(position)

    def _with_hint(self, prompt: ScheduledPrompt, hints: HintShares) -> ScheduledPrompt:
        """Return the prompt with the start of its solution as `hint_ids`, or unchanged if it gets no hint.

        `hints` says how much of the solution is given. At least one token is left to be sampled.
        """
        share = hints.share(hint_key(prompt.problem)) if prompt.problem.solution else 0
        if not share:
            return prompt
        longest = longest_hint(self.generator.codec, prompt.problem)[: self.generator.max_completion_length - 1]
        return replace(prompt, hint_ids=longest[: round(share * len(longest))])

    def _request(self, prompt: ScheduledPrompt) -> RolloutRequest:
        """Return the policy's request for a prompt. Its seeds depend only on the run's seed and the position."""
        seeds = [derive_seed(self.config.seed, prompt.position, index) for index in range(self.config.num_generations)]
        return RolloutRequest(prompt.problem, prompt.prompt_ids, seeds, prompt.episode_seed, hint_ids=prompt.hint_ids)

    def _generate_reference(
        self, get_sampler: Callable[[], Sampler], requests: Sequence[RolloutRequest]
    ) -> RolloutStream:
        """Generate the reference's rollouts, and cache those of the next steps along with any that are missing."""
        # The first step samples only for itself, so that the user soon sees whether an update works.
        if requests and self.config.knows_later_prompts and requests[0].position >= self.config.prompts_per_step:
            self.reference.prefetch(requests, partial(self._later_requests, requests), get_sampler)
        return self.reference.generate(requests, get_sampler)

    def _later_requests(self, requests: Sequence[RolloutRequest]) -> list[RolloutRequest]:
        """Return the reference's requests to prefetch: those at the same places in the batches of the next few steps.

        They therefore fall to the same rank as `requests`.
        """
        config, sequences = self.config, len(requests) * self.reference.num_generations
        steps = _PREFETCHED_BATCHES * config.sampling_batch_size // sequences
        positions = [one.position + step * config.prompts_per_step for step in range(1, steps) for one in requests]
        needed = [position for position in positions if position < config.reference_end]
        return [self.reference.request(self.order.prompt_at(position)) for position in needed]
