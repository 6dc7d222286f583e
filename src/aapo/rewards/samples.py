"""A completion before it is scored, and after."""

from dataclasses import dataclass
from typing import Any

from aapo.data.messages import Messages
from aapo.data.problems import Problem
from aapo.grading.grader import Verdict
from aapo.sampling.types import Completion


@dataclass(frozen=True)
class Conversation:
    """A completion with tools, by turn."""

    prompt: Messages  # with what an environment added
    messages: Messages
    last_turn: str
    answer: str  # the last turn, less its reasoning and calls
    turns: int
    calls: int
    failures: int
    is_cut_off_by_reply: bool = False  # a tool's reply left no room to go on


@dataclass(frozen=True)
class Rollout:
    problem: Problem
    prompt_ids: list[int]
    completion: Completion
    conversation: Conversation | None = None
    environment: Any = None
    messages_for_rewards: Messages | None = None  # the conversation's, with a reply that was a list still one


@dataclass(frozen=True)
class Sample:
    prompt_ids: list[int]
    completion: Completion
    text: str
    verdict: Verdict | None
    parts: dict[str, float]  # each reward before weighting; NaN where it does not apply
    reward: float  # NaN if no reward applies
    outcome: float  # what dynamic sampling compares: the verdict, or else the reward before the penalty
    conversation: Conversation | None
