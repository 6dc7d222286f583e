"""Deciding whether each rollout's answer is correct."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from aapo.data.problems import Problem
from aapo.grading.anti_hack.copying import get_question_text
from aapo.grading.grader import Attempt, Grader, Verdict
from aapo.rewards import gym
from aapo.rollouts.types import Rollout

# A checker takes the problem of each rollout, the rollouts, and the reply of each without its reasoning.
AnswerChecker = Callable[[Sequence[Problem], Sequence[Rollout], Sequence[str]], list[Verdict]]


@dataclass(frozen=True)
class GoldChecker:
    """Compares each answer with the gold answer or, for reasoning-gym's problems, uses that library's scorer."""

    grader_timeout: float
    grade_truncated: str

    def __call__(
        self, problems: Sequence[Problem], rollouts: Sequence[Rollout], replies: Sequence[str]
    ) -> list[Verdict]:
        """Return a verdict for each rollout. The first problem decides whether reasoning-gym scores them all.

        Each rollout has one item in `problems`, and one in `replies`, which is its text without the reasoning.
        """
        attempts = list(map(self._make_attempt, problems, rollouts, replies))
        if gym.is_from_gym(problems[0]):
            return gym.grade_attempts(problems, attempts, self.grader_timeout)
        return Grader(self.grader_timeout).grade(attempts)

    def _make_attempt(self, problem: Problem, rollout: Rollout, reply: str) -> Attempt:
        """Return the grader's input for a rollout.

        If the rollout was cut off and `grade_truncated` is "marked", only a marked answer such as a boxed one counts.
        """
        must_mark = self.grade_truncated == "marked" and not rollout.completion.finished
        return Attempt(reply, problem.golds, get_question_text(problem.prompt), must_mark)
