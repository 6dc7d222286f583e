"""open-r1's `code` and `binary_code` rewards, which run the tests in a row's `verification_info` in the sandbox."""

import ast
import json
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from statistics import fmean
from typing import Any

from aapo.data.problems import Problem, describe_rows
from aapo.errors import AapoError
from aapo.grading.programs import ProgramTest, extract_code, grade_program
from aapo.sandbox.run import Limits
from aapo.utils.console import notice
from aapo.utils.cores import usable_cores

TESTS_COLUMN = "verification_info"


def score_code(problems: Sequence[Problem], replies: Sequence[str], limits: Limits, *, is_binary: bool) -> list[float]:
    """Run the code in each reply on its problem's tests in the sandbox, and return the share that it passes.

    With `is_binary`, the score is 1 if it passes them all, and otherwise 0. It is NaN for a problem with no Python
    tests. The code is the reply's last block of Python, and one program runs on each core.
    """

    def score(problem: Problem, reply: str) -> float:
        cases = _read_test_cases(problem)
        if not cases:
            return math.nan
        code = extract_code(reply)
        if is_binary:
            return float(grade_program(code, cases, limits).correct)
        return fmean(grade_program(code, [case], limits).correct for case in cases)

    with ThreadPoolExecutor(usable_cores()) as threads:
        return list(threads.map(score, problems, replies))


def check_tests(reward_name: str, problems: Sequence[Problem], origin: str) -> None:
    """Raise AapoError if none of the problems has Python tests, and print a notice if only some have.

    `reward_name` and `origin`, which is the name of the problems' set, are only for the messages.
    """
    untested = [problem.number for problem in problems if not _read_test_cases(problem)]
    if untested and len(untested) == len(problems):
        raise AapoError(
            f"The reward '{reward_name}' finds no Python tests in {origin}. Give it a column {TESTS_COLUMN}, such as "
            '{"language": "python", "test_cases": [{"input": "1 2", "output": "3"}]}.'
        )
    if untested:
        notice(f"'{reward_name}' does not apply to {describe_rows(untested)} of {origin}: no Python tests.")


def _read_test_cases(problem: Problem) -> list[ProgramTest]:
    """Return the row's test cases, or [] if they are missing, malformed or for another language than Python."""
    try:
        info = _parse_cell(problem.row.get(TESTS_COLUMN))
        if not (info.get("language") or "python").lower().startswith("py"):
            return []
        cases = [
            ProgramTest(test["input"], test["output"], test.get("fn_name")) for test in _parse_cell(info["test_cases"])
        ]
    except (AttributeError, KeyError, SyntaxError, TypeError, ValueError):
        return []
    return cases if all(isinstance(text, str) for case in cases for text in (case.input, case.expected)) else []


def _parse_cell(value: object) -> Any:
    """Parse a string as JSON or else as a Python literal. Return any other value unchanged."""
    if not isinstance(value, str):
        return value
    try:
        return json.loads(value)
    except ValueError:
        return ast.literal_eval(value)
