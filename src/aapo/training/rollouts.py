"""Sampling and scoring the groups of a step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from aapo.rewards.scorer import Sample
from aapo.sampling.protocol import Completion, Request, Sampler, sample
from aapo.storage import derive_seed
from aapo.training.order import Visit
from aapo.training.plan import Plan
from aapo.training.policy import Policy
from aapo.training.reference import Reference
from aapo.training.stopwatch import Stopwatch


@dataclass(frozen=True)
class Group:
    """One prompt's samples. They stay together from here to the update."""

    visit: Visit
    samples: list[Sample]
    reference: list[Sample] = field(default_factory=list)

    @property
    def is_mixed(self) -> bool:
        return len({one.outcome for one in self.samples if not math.isnan(one.outcome)}) > 1


@dataclass(frozen=True)
class Rollouts:
    groups: list[Group]
    drawn: list[Group]  # with those that dynamic sampling set aside

    @property
    def rewards_PG(self) -> Tensor:
        return torch.tensor([[one.reward for one in group.samples] for group in self.groups], dtype=torch.float64)

    @property
    def ref_rewards_PK(self) -> Tensor:
        return torch.tensor([[one.reward for one in group.reference] for group in self.groups], dtype=torch.float64)


class Collector:
    def __init__(self, plan: Plan, policy: Policy, sampler: Sampler, reference: Reference) -> None:
        self.plan, self.policy, self.sampler, self.reference = plan, policy, sampler, reference
        self.settings, self.ranks = plan.settings, policy.ranks

    def collect(self, step: int, position: int, watch: Stopwatch) -> Rollouts:
        wanted = self.settings.prompts_per_step
        with watch("sampling"):
            frozen = self.load_policy()
        drawn: list[Group] = []
        for _ in range(self.settings.max_sampling_rounds if self.settings.dynamic_sampling else 1):
            visits = self.plan.order.visits(position + len(drawn), wanted)
            with watch("sampling"):
                completions = self.ranks.map(self._sample_policy, visits)
            with watch("reward"):
                drawn += map(Group, visits, self.score(visits, completions, step))
            if sum(group.is_mixed for group in drawn) >= wanted:
                break
        # If the rounds run out, groups with equal results fill the step, so its size stays as set.
        groups = drawn if len(drawn) == wanted else sorted(drawn, key=lambda group: not group.is_mixed)[:wanted]

        if self.settings.reference_samples:
            visits = [group.visit for group in groups]
            with watch("reference"):
                sample_reference = partial(self.reference.completions, sampler=lambda: self._load_reference(frozen))
                completions = self.ranks.map(sample_reference, visits)
            with watch("reward"):
                scored = self.score(visits, completions, step)
            groups = [replace(group, reference=samples) for group, samples in zip(groups, scored, strict=True)]
        self.sampler.release()
        return Rollouts(groups, drawn)

    def load_policy(self) -> dict[str, Tensor]:
        """Give the sampler the current weights, gathered once. Returns those that are frozen."""
        weights = self.policy.weights()
        self.ranks.gather(lambda: self.sampler.load(weights.items()))
        return {name: weight for name, weight in weights.items() if name not in self.policy.masters}

    def score(self, visits: Sequence[Visit], completions: list[list[Completion]], step: int) -> list[list[Sample]]:
        def score_share(share: Sequence[int]) -> list[list[Sample]]:
            prompts = [(visits[index].problem, visits[index].prompt_ids) for index in share]
            return self.plan.scorer.score(self.plan.source.codec, prompts, [completions[i] for i in share], step)

        return self.ranks.map(score_share, range(len(visits)))

    def _sample_policy(self, visits: Sequence[Visit]) -> list[list[Completion]]:
        settings = self.settings
        requests = [
            Request(
                visit.prompt_ids,
                [derive_seed(settings.seed, visit.position, index) for index in range(settings.num_generations)],
                settings.max_completion_length,
            )
            for visit in visits
        ]
        return sample(self.sampler, requests, self.plan.options)

    def _load_reference(self, frozen: dict[str, Tensor]) -> Sampler:
        self.sampler.load(self.reference.weights(frozen).items())
        return self.sampler
