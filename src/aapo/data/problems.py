"""Problems, and a set of them with a count and a reason for every row left out."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from aapo.data.messages import ChatWithTools, Prompt, question_index
from aapo.data.rows import Row
from aapo.data.schema.columns import Column, column_name
from aapo.errors import AapoError
from aapo.utils.console import notice


@dataclass(frozen=True, slots=True)
class Problem:
    prompt: Prompt
    golds: tuple[str, ...]  # any one of them is correct
    row: Row
    number: int
    as_stored: Prompt | None = None  # the prompt with its outer spaces, for when no template wraps it
    was_text: bool = False  # the prompt is messages only because of a system or history column

    @property
    def answer(self) -> str:
        return self.golds[0]

    @property
    def question(self) -> str:
        if isinstance(self.prompt, str):
            return self.prompt
        return self.prompt[question_index(self.prompt)]["content"]

    @property
    def prompt_for_rewards(self) -> Prompt:
        """Users' functions get text if the dataset's prompts are text."""
        return str(self.question) if self.was_text or isinstance(self.prompt, str) else list(self.prompt)

    @property
    def identity(self) -> tuple[Any, ...]:
        """What a fingerprint of the problem covers."""
        if isinstance(self.prompt, ChatWithTools):
            return self.prompt, self.golds, self.prompt.tools
        return self.prompt, self.golds

    def with_golds(self, golds: tuple[str, ...]) -> "Problem":
        return Problem(self.prompt, golds, self.row, self.number, self.as_stored, self.was_text)


@dataclass(frozen=True)
class LargeSet:
    """Every row of a set that is too large to check before training. Each is read when it is drawn."""

    rows: list[tuple[int, Row]]  # each with its number in the source
    read: Callable[[Row, int], Problem]  # raises AapoError for a row that cannot be used


@dataclass
class ProblemSet:
    origin: str
    problems: list[Problem] = field(default_factory=list)
    left_out: dict[str, list[int]] = field(default_factory=dict)
    longest_prompt: int = 0  # in tokens, once a tokenizer has seen them
    used: dict[str, list[Column]] = field(default_factory=dict)  # by the part that they play
    is_endless: bool = False  # these are only the first of a stream
    large: LargeSet | None = None  # if there is one, the problems and the rows left out are only a sample of it

    @property
    def size(self) -> int:
        """The number of problems. That of a large set is estimated from its sample."""
        if self.large is None:
            return len(self.problems)
        checked = len(self.problems) + sum(map(len, self.left_out.values()))
        return round(len(self.large.rows) * len(self.problems) / checked)

    def leave_out(self, number: int, reason: str) -> None:
        self.left_out.setdefault(reason, []).append(number)

    def describe_left_out(self) -> list[str]:
        return [f"{describe_rows(numbers)}: {reason}" for reason, numbers in self.left_out.items()]

    def describe_columns(self) -> str:
        """Which columns were used for what, and which hold text that the model will not see."""
        parts = [f"{role} from {', '.join(map(column_name, columns))}" for role, columns in self.used.items()]
        settled, unused = {column[0] for columns in self.used.values() for column in columns}, []
        for problem in self.problems:
            for name, value in problem.row.items():
                if name not in settled and _holds_text(value):
                    settled.add(name)
                    unused.append(f"{name!s:.40}")
        listed = ", ".join(unused[:30]) + ", ..." * (len(unused) > 30)
        return "; ".join(parts) + f". Text columns that the model does not see: {listed}" * bool(unused)

    def report(self) -> None:
        """Say what was left out, and stop if that was everything."""
        reasons = self.describe_left_out()
        if not self.problems:
            cause = f"Left out {'; '.join(reasons)}." if reasons else "It has no rows."
            raise AapoError(f"{self.origin} has no usable problem. {cause}")
        for reason in reasons:
            notice(f"{self.origin}: left out {reason}.")


def describe_rows(numbers: list[int]) -> str:
    shown = ", ".join(map(str, numbers[:5])) + (", ..." if len(numbers) > 5 else "")
    return f"1 row (row {shown})" if len(numbers) == 1 else f"{len(numbers):,} rows (rows {shown})"


def _holds_text(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return any(map(_holds_text, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and re.fullmatch(r"\s*-?[\d.]*\s*", value) is None
