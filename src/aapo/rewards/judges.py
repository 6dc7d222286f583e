"""Who says whether an answer is right."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from aapo.data.problems import Problem
from aapo.grading.anti_hack.copying import question_text
from aapo.grading.grader import Attempt, Grader, Verdict
from aapo.rewards import gym
from aapo.rollouts.types import Rollout

# A judge takes the problem of each rollout, the rollouts, and the reply of each without its reasoning.
Judge = Callable[[Sequence[Problem], Sequence[Rollout], Sequence[str]], list[Verdict]]


@dataclass(frozen=True)
class GoldJudge:
    """By the gold answer, or by the scorer that came with a problem of reasoning-gym's."""

    grader_timeout: float
    grade_truncated: str

    def __call__(
        self, problems: Sequence[Problem], rollouts: Sequence[Rollout], replies: Sequence[str]
    ) -> list[Verdict]:
        attempts = list(map(self._attempt, problems, rollouts, replies))
        if gym.is_from_gym(problems[0]):
            return gym.judge(problems, attempts, self.grader_timeout)
        return Grader(self.grader_timeout).grade(attempts)

    def _attempt(self, problem: Problem, rollout: Rollout, reply: str) -> Attempt:
        must_mark = self.grade_truncated == "marked" and not rollout.completion.finished
        return Attempt(reply, problem.golds, question_text(problem.prompt), must_mark)
