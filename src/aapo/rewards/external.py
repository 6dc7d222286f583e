"""What all rewards that are not built in have in common: users' functions, reward models and the LLM judge."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from aapo.data.messages import Messages, Prompt
from aapo.data.problems import Problem
from aapo.prompts.codec import PromptCodec
from aapo.rollouts.generator import TrainerState
from aapo.rollouts.types import Rollout


@dataclass(frozen=True)
class RewardResult:
    """What one reward says about one rollout."""

    value: float  # This is NaN if the reward does not apply.
    metrics: dict[str, float] = field(default_factory=dict)  # Their means over a step go to metrics.jsonl.
    extra: dict[str, Any] = field(default_factory=dict)  # These go to the rollout's row.
    has_failed: bool = False  # The reward applies but has no value, so the rollout gets no total either.


NOT_APPLICABLE = RewardResult(math.nan)


@dataclass(frozen=True)
class RewardRequest:
    """Rollouts that a reward is to score, each with its problem."""

    problems: Sequence[Problem]
    rollouts: Sequence[Rollout]
    codec: PromptCodec
    columns: Sequence[str]  # These are the names of all the dataset's columns.
    trainer_state: TrainerState | None

    @property
    def prompts(self) -> list[Prompt]:
        """The prompts as TRL gives them to a reward: as text if the dataset stores text, and otherwise as messages."""
        return [
            rollout.conversation.prompt if rollout.conversation else problem.prompt_for_rewards
            for problem, rollout in zip(self.problems, self.rollouts, strict=True)
        ]

    @property
    def completions(self) -> list[str | Messages]:
        """The completions, in the same form as their prompts."""
        return list(map(_trl_completion, self.problems, self.rollouts))

    def trl_arguments(self) -> dict[str, Any]:
        """Return the keyword arguments for a reward function: TRL's, and aapo's own such as `answer` and `gold`.

        All but the environments are deep copies. The caller adds `log_metric` and `log_extra`.
        """
        golds = [problem.answer for problem in self.problems]
        arguments: dict[str, Any] = {
            "answer": golds,
            "gold": golds,
            "completion_mask": [one.completion_mask for one in self.rollouts],
            **{name: [problem.row.get(name) for problem in self.problems] for name in self.columns},
            "prompts": self.prompts,
            "completions": self.completions,
            "completion_ids": [one.completion_ids for one in self.rollouts],
            "trainer_state": self.trainer_state,
        }
        if self.problems[0].dataset:
            arguments.setdefault("dataset_name", [problem.dataset for problem in self.problems])
        arguments = copy.deepcopy(arguments)  # A function that edits its arguments must not edit the run.
        environments = [one.episode.environment if one.episode else None for one in self.rollouts]
        if environments[0] is not None:
            arguments["environments"] = environments
        return arguments


class ExternalReward(ABC):
    """A reward that the user brings. It may go on working in the background while more rollouts are sampled."""

    name: str
    fingerprint: dict[str, str]  # This is a digest of each part by name. A run resumes only if all are unchanged.
    kind = "reward"  # The keys of its fingerprint begin with this.
    scores_each_group = False  # If set, it is started on each group that finishes, and not once on the whole batch.
    runs_in_background = False  # If set, `start` may return before the results are ready.
    needs_verdict = False  # Only a built-in reward can read the verdicts.
    required_arguments: Collection[str] = ()  # These include the columns that it cannot do without.

    @abstractmethod
    def start(self, request: RewardRequest) -> Future[list[RewardResult]]:
        """Begin to score the rollouts, and return a future of one result for each.

        This blocks until they are scored unless `runs_in_background` is set. A failure is an `AapoError`, which either
        this or the future raises.
        """

    def columns_read(self, columns: Collection[str]) -> set[str]:
        """Return those of the columns that the reward reads."""
        return set()

    def check_arguments(self, columns: Collection[str]) -> None:  # noqa: B027
        """Raise `AapoError` if the reward needs something that a dataset with these columns lacks."""

    def weight_bytes(self) -> int:
        """Estimate the memory that `load` will take on the job's device."""
        return 0

    def load(self) -> None:  # noqa: B027
        """Load the reward's model or client now, so that the run plans with the memory that is left."""


def finished_future(results: list[RewardResult]) -> Future[list[RewardResult]]:
    """Return a future that is already done, and holds these results."""
    future: Future[list[RewardResult]] = Future()
    future.set_result(results)
    return future


def _trl_completion(problem: Problem, rollout: Rollout) -> str | Messages:
    """Return the completion as TRL gives it to a reward.

    That is messages if the prompt is a chat or the rollout used tools or an agent, and otherwise text.
    """
    if rollout.episode:
        return rollout.episode.messages_for_rewards
    if rollout.conversation:
        return rollout.conversation.messages
    if isinstance(problem.prompt_for_rewards, str):
        return rollout.text
    return [{"role": "assistant", "content": rollout.text}]
