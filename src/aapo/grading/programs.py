"""Grading generated programs by running them on test cases."""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

from aapo.errors import AapoError
from aapo.grading.grader import Verdict
from aapo.sandbox.run import Limits, check_sandbox, run_program


class ProgramTest(NamedTuple):
    """A test of a program: its input, and the output that is expected."""

    input: str
    expected: str
    function: str | None = None  # This function is called. Without one, the program reads standard input.


@dataclass(frozen=True)
class CodeConfig:
    """The settings for running code that the model writes."""

    allow_code_execution: bool
    code_timeout: float
    code_memory_mb: int
    code_runner: str | None = None

    def sandbox_limits(self, feature: str) -> Limits:
        """Check that code may be run and that the sandbox works, and return the limits for one program.

        Raise AapoError, which names `feature`, if running code is not allowed. As `check_sandbox` does, also raise if
        the user's runner is broken, and warn if only the weaker sandbox is available.
        """
        self.require_permission(feature)
        check_sandbox(self.code_runner)
        return Limits(self.code_timeout, self.code_memory_mb << 20, runner=self.code_runner)

    def require_permission(self, feature: str) -> None:
        """Raise an error that names `feature` unless the user has allowed generated code to run."""
        if not self.allow_code_execution:
            raise AapoError(f"{feature} runs code that the model writes. To allow that, set allow_code_execution.")


def extract_code(reply: str) -> str:
    """Return the last fenced block of Python, or else the last block that names no language, or else ""."""
    blocks = re.findall(r"```(\w*)[^\n]*\n(.*?)```", reply, re.DOTALL)
    python = [code for language, code in blocks if language.lower() in ("python", "python3", "py")]
    candidates = python or [code for language, code in blocks if not language]
    return candidates[-1] if candidates else ""


def grade_program(code: str, cases: Iterable[ProgramTest], limits: Limits) -> Verdict:
    """Run the program in the sandbox on each case until one fails. It is correct if none does and it is not blank.

    A case fails if the program crashes, exceeds `limits`, or gives the wrong output. A function's result is compared as
    JSON, and printed output line by line. The verdict's answer is the code.
    """
    if not code.strip():
        return Verdict(False, "")
    for case in cases:
        result = run_program(code, case.input, case.function, limits)
        are_equal = _json_equal if case.function else _printed_lines_equal
        if result.output is None or not are_equal(result.output, case.expected):
            return Verdict(False, code, result.timed_out)
    return Verdict(True, code)


def _json_equal(output: str, expected: str) -> bool:
    """Return whether both texts are valid JSON for values that Python finds equal, as it does 1, 1.0 and true."""
    try:
        return json.loads(output) == json.loads(expected)
    except (ValueError, RecursionError):
        return False


def _printed_lines_equal(output: str, expected: str) -> bool:
    """Return whether two outputs have the same lines, apart from white space round each line and round the whole.

    Lines that hold only numbers are compared by value, so "1.50 2" equals "1.5 2", but "1.50 m" is not "1.5 m".
    """
    lines, expected_lines = output.strip().splitlines(), expected.strip().splitlines()
    return len(lines) == len(expected_lines) and all(
        line.strip() == expected_line.strip() or _numbers_equal(line, expected_line)
        for line, expected_line in zip(lines, expected_lines, strict=True)
    )


def _numbers_equal(line: str, expected: str) -> bool:
    """Return whether both lines hold only numbers, and the same ones by value, so that 1.50 equals 1.5."""
    try:
        return [Decimal(word) for word in line.split()] == [Decimal(word) for word in expected.split()]
    except InvalidOperation:
        return False
