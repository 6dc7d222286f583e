"""Who says whether an answer is right."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from aapo.grading.anti_hack.copying import question_text
from aapo.grading.grader import Attempt, Grader, Verdict
from aapo.rewards import gym
from aapo.rewards.samples import Rollout

# Takes rollouts, and the reply of each without its reasoning.
Judge = Callable[[Sequence[Rollout], Sequence[str]], list[Verdict]]


@dataclass(frozen=True)
class GoldJudge:
    """By the gold answer, or by the scorer that came with a problem of reasoning-gym's."""

    grader_timeout: float
    grade_truncated: str

    def __call__(self, rollouts: Sequence[Rollout], replies: Sequence[str]) -> list[Verdict]:
        attempts = list(map(self._attempt, rollouts, replies))
        if gym.is_from_gym(rollouts[0].problem):
            return gym.judge([one.problem for one in rollouts], attempts, self.grader_timeout)
        return Grader(self.grader_timeout).grade(attempts)

    def _attempt(self, rollout: Rollout, reply: str) -> Attempt:
        must_mark = self.grade_truncated == "marked" and not rollout.completion.finished
        return Attempt(reply, rollout.problem.golds, question_text(rollout.problem.prompt), must_mark)
