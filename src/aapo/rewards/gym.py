"""Verdicts by reasoning-gym's own scorers."""

import pickle
import re
from collections.abc import Sequence

from aapo.data.problems import Problem, ProblemSet
from aapo.data.synthetic import gym
from aapo.grading.extract.final_answer import final_answer
from aapo.grading.grader import Attempt, Verdict
from aapo.grading.pool import shared_pool
from aapo.grading.programs import CodeConfig


def is_from_gym(problem: Problem) -> bool:
    return isinstance(problem.row.get(gym.COLUMN), gym.MadeWith)


def require_permission(found: ProblemSet, code: CodeConfig) -> None:
    for task in sorted({one.row[gym.COLUMN].task for one in found.problems if is_from_gym(one)}):
        if gym.runs_answers(task):
            code.require(f"The scorer of reasoning-gym's {task}")


def judge(problems: Sequence[Problem], attempts: Sequence[Attempt], seconds: float) -> list[Verdict]:
    answers, pool = list(map(_answer, attempts)), shared_pool("aapo.grading.gym_worker")
    pending = [
        pool.submit(_packed(problem), answer, seconds) for problem, answer in zip(problems, answers, strict=True)
    ]
    try:
        scores = [work.result() for work in pending]
    finally:
        for work in pending:
            work.cancel()
    return [
        Verdict(score == 1, answer, score is None, float(score or 0))
        for score, answer in zip(scores, answers, strict=True)
    ]


def _answer(attempt: Attempt) -> str:
    if tagged := re.findall(r"<answer>((?:(?!<answer>).)*?)</answer>", attempt.reply, re.DOTALL):
        return tagged[-1].strip()
    if "\\boxed" in attempt.reply:
        return final_answer(attempt.reply, must_mark=True)
    return "" if attempt.must_mark else attempt.reply.strip()


def _packed(problem: Problem) -> str:
    entry = {name: value for name, value in problem.row.items() if name != gym.COLUMN}
    return pickle.dumps((*problem.row[gym.COLUMN], entry)).hex()
