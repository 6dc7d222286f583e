"""Verdicts on generated programs."""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

from aapo.errors import AapoError
from aapo.grading.grader import Verdict
from aapo.sandbox.run import Limits, can_isolate, run_program
from aapo.utils.console import notice


class Case(NamedTuple):
    given: str
    expected: str
    function: str | None = None  # else the program reads standard input


@dataclass(frozen=True)
class CodeConfig:
    allow_code_execution: bool
    code_timeout: float
    code_memory_mb: int

    def limits(self, who: str) -> Limits:
        """They are given only with the user's permission."""
        self.require(who)
        if not can_isolate():
            notice("This system cannot take the network away from generated code, so it will have it.")
        return Limits(self.code_timeout, self.code_memory_mb << 20)

    def require(self, who: str) -> None:
        if not self.allow_code_execution:
            raise AapoError(
                f"{who} runs code that the model writes, with your user's access to this machine's files. "
                "To allow that, set allow_code_execution, ideally in a container."
            )


def extract_code(reply: str) -> str:
    """The last fenced block of Python."""
    blocks = re.findall(r"```(\w*)[^\n]*\n(.*?)```", reply, re.DOTALL)
    python = [code for language, code in blocks if language.lower() in ("python", "python3", "py")]
    return (python or [code for language, code in blocks if not language] or [""])[-1]


def judge_program(code: str, cases: Iterable[Case], limits: Limits) -> Verdict:
    """Correct if it passes every case. It stops at the first that fails."""
    if not code.strip():
        return Verdict(False, "")
    for given, expected, function in cases:
        result = run_program(code, given, function, limits)
        same = _same_value if function else _same_output
        if result.output is None or not same(result.output, expected):
            return Verdict(False, code, result.timed_out)
    return Verdict(True, code)


def _same_value(output: str, expected: str) -> bool:
    try:
        return json.loads(output) == json.loads(expected)
    except (ValueError, RecursionError):
        return False


def _same_output(output: str, expected: str) -> bool:
    """Line by line, without outer spaces; numbers by value, so 1.50 is 1.5."""
    ours, theirs = ([line.strip() for line in text.strip().splitlines()] for text in (output, expected))
    try:
        return len(ours) == len(theirs) and all(
            a == b or list(map(Decimal, a.split())) == list(map(Decimal, b.split()))
            for a, b in zip(ours, theirs, strict=True)
        )
    except InvalidOperation:
        return False
