"""Grading the answers to reasoning-gym's problems with that library's own scorers."""

import pickle
import re
from collections.abc import Sequence

from aapo.data.problems import Problem, ProblemSet
from aapo.data.synthetic import gym
from aapo.grading.extract.final_answer import extract_final_answer
from aapo.grading.grader import Attempt, Verdict
from aapo.grading.pool import shared_pool
from aapo.grading.programs import CodeConfig
from aapo.utils.console import warn_once


def is_from_gym(problem: Problem) -> bool:
    """Return whether reasoning-gym generated the problem."""
    return isinstance(problem.row.get(gym.TASK_COLUMN), gym.TaskSpec)


def check_code_permission(data: ProblemSet, code_config: CodeConfig) -> None:
    """Raise AapoError if the scorer of one of these tasks runs answers as code, and the user has not allowed that.

    If the user has, warn that the code runs outside the sandbox.
    """
    for task in sorted({problem.row[gym.TASK_COLUMN].task for problem in data.problems if is_from_gym(problem)}):
        if gym.executes_answers(task):
            code_config.require_permission(f"The scorer of reasoning-gym's {task}")
            warn_once(
                f"reasoning-gym runs the answers to {task} as code by itself, outside aapo's sandbox, with your access "
                "to files and the network. Run this job in a container."
            )


def grade_attempts(problems: Sequence[Problem], attempts: Sequence[Attempt], timeout: float) -> list[Verdict]:
    """Score each attempt with reasoning-gym's scorer in a worker process. Only a full score counts as correct.

    Each attempt has one item in `problems`, and may take `timeout` seconds.
    """
    answers = [_extract_answer(attempt) for attempt in attempts]
    pool = shared_pool("aapo.grading.gym_worker")
    scores = pool.map(zip(map(_serialise, problems), answers, strict=True), timeout)
    return [
        Verdict(correct=score == 1, answer=answer, timed_out=score is None, score=float(score or 0))
        for score, answer in zip(scores, answers, strict=True)
    ]


def _extract_answer(attempt: Attempt) -> str:
    """Return the text in the last <answer> tags, or else the boxed answer, or else the whole reply.

    With `attempt.must_mark`, a reply that has neither tags nor a box gives "".
    """
    if tagged := re.findall(r"<answer>((?:(?!<answer>).)*?)</answer>", attempt.reply, re.DOTALL):
        return tagged[-1].strip()
    if "\\boxed" in attempt.reply:
        return extract_final_answer(attempt.reply, must_mark=True)
    return "" if attempt.must_mark else attempt.reply.strip()


def _serialise(problem: Problem) -> str:
    """Return the problem's task, options and row as a pickle in hex, which is what `gym_worker` reads."""
    entry = {name: value for name, value in problem.row.items() if name != gym.TASK_COLUMN}
    return pickle.dumps((*problem.row[gym.TASK_COLUMN], entry)).hex()
