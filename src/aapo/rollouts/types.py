"""What goes into the rollout layer, and what comes out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from aapo.algorithms.skipping import Result
from aapo.data.problems import Problem
from aapo.rewards.samples import Sample
from aapo.tools.episode import Episode


@dataclass(frozen=True)
class RolloutRequest:
    """A prompt, to be answered once for each seed."""

    problem: Problem
    prompt_ids: list[int]
    seeds: Sequence[int]
    episode_seed: int  # of its environments
    episodes: list[Episode] = field(default_factory=list)  # with tools, once it is begun: one for each seed
    key: str = ""  # under which the reference's answers are cached
    position: int = 0  # in the data order


@dataclass(frozen=True)
class RolloutGroup:
    """One prompt's samples. They stay together from here to the update."""

    problem: Problem
    samples: list[Sample]
    reference: list[Sample] = field(default_factory=list)
    reused: Sample | None = None  # a success of an earlier step

    @property
    def trained(self) -> list[Sample]:
        return [*self.samples[:-1], self.reused] if self.reused else self.samples

    def question(self, sample: Sample) -> str:
        """With what an environment added."""
        conversation = sample.conversation
        return replace(self.problem, prompt=conversation.prompt).question if conversation else self.problem.question

    @property
    def is_mixed(self) -> bool:
        return len({one.outcome for one in self.samples if not math.isnan(one.outcome)}) > 1

    @property
    def successes(self) -> list[Sample]:
        return [one for one in self.samples if one.outcome > 0]

    @property
    def result(self) -> Result:
        return "mixed" if self.is_mixed else "easy" if self.successes else "hard"


@dataclass(frozen=True)
class RolloutBatch:
    """The groups of a step."""

    groups: list[RolloutGroup]
    drawn: list[RolloutGroup]  # with those that dynamic sampling set aside
    skipped: int = 0  # prompts that were passed over

    @property
    def rewards_PG(self) -> Tensor:
        return torch.tensor([[one.reward for one in group.trained] for group in self.groups], dtype=torch.float64)

    @property
    def ref_rewards_PK(self) -> Tensor:
        return torch.tensor([[one.reward for one in group.reference] for group in self.groups], dtype=torch.float64)
