"""open-r1's `code` and `binary_code` rewards: the tests in a row's `verification_info`, run in our sandbox."""

import ast
import json
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from aapo.data.problems import Problem, describe_rows
from aapo.errors import AapoError
from aapo.grading.programs import Case, extract_code, judge_program
from aapo.sandbox.run import Limits
from aapo.utils.console import notice
from aapo.utils.cores import usable_cores

COLUMN = "verification_info"


@dataclass(frozen=True)
class CodeReward:
    name: str
    limits: Limits

    def check(self, problems: Sequence[Problem], origin: str) -> None:
        untested = [problem.number for problem in problems if not read_cases(problem)]
        if untested and len(untested) == len(problems):
            raise AapoError(
                f"The reward '{self.name}' finds no Python tests in {origin}. Give it a column {COLUMN}, such as "
                '{"language": "python", "test_cases": [{"input": "1 2", "output": "3"}]}.'
            )
        if untested:
            notice(f"'{self.name}' does not apply to {describe_rows(untested)} of {origin}: no Python tests.")

    def __call__(self, problems: Sequence[Problem], replies: Sequence[str]) -> list[float]:
        with ThreadPoolExecutor(usable_cores()) as threads:
            return list(threads.map(self._score, problems, replies))

    def _score(self, problem: Problem, reply: str) -> float:
        cases, code = read_cases(problem), extract_code(reply)
        if not cases:
            return math.nan
        if self.name == "binary_code":
            return float(judge_program(code, cases, self.limits).correct)
        return fmean(judge_program(code, [case], self.limits).correct for case in cases)


def read_cases(problem: Problem) -> list[Case]:
    """The row's tests, or none if they are not tests of Python that we can run."""
    try:
        info = _decoded(problem.row.get(COLUMN))
        if not (info.get("language") or "python").lower().startswith("py"):
            return []
        cases = [Case(test["input"], test["output"], test.get("fn_name")) for test in _decoded(info["test_cases"])]
    except (AttributeError, KeyError, SyntaxError, TypeError, ValueError):
        return []
    return cases if all(isinstance(text, str) for case in cases for text in (case.given, case.expected)) else []


def _decoded(value: Any) -> Any:
    """A table's cell holds an object as JSON, or as Python writes it."""
    if not isinstance(value, str):
        return value
    try:
        return json.loads(value)
    except ValueError:
        return ast.literal_eval(value)
