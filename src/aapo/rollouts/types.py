"""The types that carry a training step from its prompts to its loss.

A `RolloutRequest` asks for several answers to one prompt. The sampler draws a `Completion` for each, and that becomes
a `Rollout`, which the rewards then score. The rollouts of one prompt form a `RolloutGroup`, and the groups of one step
form a `RolloutBatch`. Each rollout that has a gradient goes to the update as a `TrainingExample`.

A tensor's suffix names its axes: P for prompts, G for the policy's rollouts of a prompt, and K for the reference's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from aapo.agents.agent import AgentResult
from aapo.agents.episode import TurnCache
from aapo.algorithms.hints import HintedPrompt, HintShares
from aapo.algorithms.skipping import Difficulty, Streaks
from aapo.data.messages import Messages
from aapo.data.problems import Problem
from aapo.grading.grader import Verdict
from aapo.sampling.types import Completion
from aapo.tools.episode import Episode


def hint_key(problem: Problem) -> HintedPrompt:
    """Return the row key and the kind under which `HintShares` looks up the length of this problem's hint.

    Problems are of one kind if they are in the same dataset, and their solutions' lengths have the same number of bits.
    """
    return HintedPrompt(problem.key, f"{problem.dataset}/{len(str(problem.solution)).bit_length()}")


@dataclass(frozen=True)
class RolloutRequest:
    """A prompt that is to be answered once for each seed."""

    problem: Problem
    prompt_ids: list[int]
    seeds: Sequence[int]
    episode_seed: int  # This seeds the environments, so that all rollouts of a group start alike.
    episodes: list[Episode] = field(default_factory=list)  # With tools, a started request has one for each seed.
    cache_key: str = ""  # The reference's answers are cached under this.
    position: int = 0  # This is the prompt's place in the data order.
    cached_turns: TurnCache | None = None  # An agent takes the reference's turns from here, and adds new ones.
    hint_ids: Sequence[int] = ()  # Every completion begins with these tokens, which are not sampled.


@dataclass(frozen=True)
class Conversation:
    """The transcript of a rollout with tools or an agent."""

    prompt: Messages  # This includes what an environment added.
    messages: Messages
    last_turn: str
    answer: str  # This is the last turn without its reasoning and its calls.
    turns: int
    calls: int
    failures: int
    is_cut_off_by_reply: bool = False  # A tool's reply left no room to go on.


@dataclass(frozen=True)
class Rollout:
    """One answer to a prompt, and what it earned."""

    prompt_ids: list[int]
    completion: Completion
    conversation: Conversation | None = None
    # The rewards may look at the live environment. Scoring drops it, since scored rollouts are sent and stored.
    episode: Episode | None = None
    agent_result: AgentResult | None = None
    # An agent that rewrites its history makes further sequences. They hold only tokens, and share this one's reward.
    more_sequences: Sequence["Rollout"] = ()
    hint_tokens: int = 0  # This many tokens at the start of the completion are a hint, which its mask marks with 0.

    # Scoring fills in the rest.
    text: str = ""
    verdict: Verdict | None = None
    reward_parts: dict[str, float] = field(default_factory=dict)  # These are unweighted, and NaN where none applies.
    reward: float = math.nan  # This stays NaN if no reward applies.
    outcome: float = math.nan  # Dynamic sampling compares this: the verdict, or else the reward before any penalty.
    logged_metrics: list[tuple[str, float]] = field(default_factory=list)  # The rewards logged these, by name.
    logged_columns: dict[str, Any] = field(default_factory=dict)

    @property
    def sequences(self) -> list["Rollout"]:
        """This rollout, followed by any further sequences that it has."""
        return [self, *self.more_sequences]

    @property
    def completion_ids(self) -> list[int]:
        """The tokens after the prompt, of one sequence after another."""
        return [token for sequence in self.sequences for token in sequence.completion.ids]

    @property
    def completion_mask(self) -> list[int]:
        """A 1 for each of `completion_ids` that the model sampled, and a 0 for the others."""
        completions = (sequence.completion for sequence in self.sequences)
        return [bit for completion in completions for bit in completion.mask or [1] * len(completion.ids)]

    @property
    def length(self) -> int:
        """The number of sampled tokens in all its sequences."""
        return sum(sequence.completion.length for sequence in self.sequences)

    def with_hint_in_prompt(self) -> "Rollout":
        """Return an unscored rollout with the hint moved from the completion to the prompt, or self if it has no hint.

        The update then computes the hint once for the whole group, as it does the prompt.
        """
        count, completion = self.hint_tokens, self.completion
        if not count:
            return self
        return Rollout(
            self.prompt_ids + completion.ids[:count], replace(completion, ids=completion.ids[count:], mask=None)
        )

    @property
    def has_failed(self) -> bool:
        """Whether its agent raised or timed out. It then has no tokens, and gets no reward."""
        return bool(self.agent_result and self.agent_result.error)


@dataclass(frozen=True)
class RolloutGroup:
    """The policy's rollouts of one prompt, and the reference model's to compare them with."""

    problem: Problem
    rollouts: list[Rollout]
    reference: list[Rollout] = field(default_factory=list)
    reused: Rollout | None = None  # This success from an earlier step takes the place of the last rollout.

    @property
    def trained(self) -> list[Rollout]:
        """The rollouts that the update learns from, in which any reused success replaces the last."""
        return [*self.rollouts[:-1], self.reused] if self.reused else self.rollouts

    @property
    def is_mixed(self) -> bool:
        """Whether the rollouts differ in outcome, so that comparing them with each other gives a gradient."""
        return len({rollout.outcome for rollout in self.rollouts if not math.isnan(rollout.outcome)}) > 1

    @property
    def successes(self) -> list[Rollout]:
        """The rollouts that are correct or, where nothing is graded, have a positive reward."""
        return [rollout for rollout in self.rollouts if rollout.outcome > 0]

    @property
    def difficulty(self) -> Difficulty:
        """The label "mixed" if the outcomes differ, "easy" if they are equal and positive, and otherwise "hard"."""
        if self.is_mixed:
            return "mixed"
        return "easy" if self.successes else "hard"

    def question(self, rollout: Rollout) -> str:
        """Return the question as this rollout saw it, with anything that an environment added."""
        if rollout.conversation:
            return replace(self.problem, prompt=rollout.conversation.prompt).question
        return self.problem.question


@dataclass(frozen=True)
class RolloutBatch:
    """The groups of one training step."""

    groups: list[RolloutGroup]
    sampled_groups: list[RolloutGroup]  # These include the groups that dynamic sampling discarded.
    positions: list[int]  # These are the places of `groups` in the data order.
    skipped: int = 0  # This many prompts were passed over without being sampled.

    @property
    def prompts_drawn(self) -> int:
        """The number of positions in the data order that the batch used up, including skipped and discarded prompts."""
        return len(self.sampled_groups) + self.skipped

    def streaks_after(self, streaks: Streaks) -> Streaks:
        """Return a copy of `streaks` updated with whether each sampled group was easy, hard or mixed."""
        return streaks.after([(group.problem.key, group.difficulty) for group in self.sampled_groups])

    def hints_after(self, hints: HintShares) -> HintShares:
        """Return a copy of `hints` with each problem's hint lengthened or shortened by its group's success rate.

        Problems without a solution, and groups that no reward applied to, are left out.
        """
        scored = [group for group in self.sampled_groups if not all(math.isnan(one.outcome) for one in group.rollouts)]
        groups = [group for group in scored if group.problem.solution]
        return hints.after([(hint_key(one.problem), len(one.successes) / len(one.rollouts)) for one in groups])

    def with_reference(self, of_reference: Sequence[RolloutGroup]) -> "RolloutBatch":
        """Return the batch with the reference's rollouts of each prompt added to its group."""
        pairs = zip(self.groups, of_reference, strict=True)
        return replace(self, groups=[replace(group, reference=other.rollouts) for group, other in pairs])

    @property
    def rewards_PG(self) -> Tensor:
        """The reward of each rollout that the update learns from."""
        return torch.tensor([[one.reward for one in group.trained] for group in self.groups], dtype=torch.float64)

    @property
    def ref_rewards_PK(self) -> Tensor:
        """The reward of each of the reference's rollouts."""
        return torch.tensor([[one.reward for one in group.reference] for group in self.groups], dtype=torch.float64)

    @property
    def lengths_PG(self) -> Tensor:
        """The number of sampled tokens in each rollout that the update learns from. Tools' replies do not count."""
        return torch.tensor([[one.length for one in group.trained] for group in self.groups])

    @property
    def has_hint_PG(self) -> Tensor:
        """Whether each rollout's group began with a hint."""
        return torch.tensor([[one.hint_tokens > 0 for one in group.rollouts] for group in self.groups])


@dataclass(frozen=True)
class TrainingExample:
    """One sequence of a rollout that has a gradient, with all that the loss needs to know about it."""

    rollout: Rollout
    advantages: Sequence[float]  # There is one for each sampled token.
    weight: float  # Each token's loss is multiplied by this.
    prompt_index: int  # Examples with the same index have the same prompt, which is computed once for them all.
    mini_batch: int = 0
    is_hint: bool = False  # A hint's loss is the cross-entropy, whatever the algorithm's is.

    @property
    def prompt_ids(self) -> list[int]:
        return self.rollout.prompt_ids

    @property
    def completion_ids(self) -> list[int]:
        """The tokens after the prompt in this one sequence, including any that the model did not sample."""
        return self.rollout.completion.ids

    @property
    def input_length(self) -> int:
        """The number of tokens that the model reads, which leaves out the last one."""
        return len(self.prompt_ids) + len(self.completion_ids) - 1
