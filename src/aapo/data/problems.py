"""`Problem`, which is one row as training sees it, and `ProblemSet`, which is a whole dataset of them."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

from aapo.data.messages import ChatWithTools, Prompt, question_index
from aapo.data.rows import Row
from aapo.data.schema.columns import Column, column_name
from aapo.errors import AapoError
from aapo.utils.console import notice
from aapo.utils.storage import derive_seed

_MAX_LISTED_COLUMNS = 30
_MAX_LISTED_ROWS = 5


@dataclass(frozen=True, slots=True)
class Problem:
    """A prompt and its gold answers, with the row that they were read from."""

    prompt: Prompt
    golds: tuple[str, ...]  # Any one of these is correct.
    row: Row
    number: int  # This is the row's number in its source, from 1.
    untrimmed_prompt: Prompt | None = None  # This is the prompt before trimming, for when no chat template wraps it.
    was_text: bool = False  # The question was text, and only a system, history or tools column made it a chat.
    dataset: str = ""  # This is the name of its dataset, if the job's datasets have names.
    stored_gold: object = field(default=None, compare=False)  # This is the gold as the row has it, before any parsing.
    solution: Prompt | None = None  # This is the text, or the turns after the prompt, that sft or a hint takes.

    @property
    def key(self) -> int:
        """A number that tells the problem apart from all others of a mixture.

        It is the row's number if the dataset has no name, and otherwise a hash of that name and number.
        """
        return derive_seed(self.dataset, self.number) if self.dataset else self.number

    @property
    def answer(self) -> str:
        """The first gold, which is empty if the row has none."""
        return self.golds[0]

    @property
    def question(self) -> str:
        """The prompt's text or, for a chat, that of its last user message."""
        if isinstance(self.prompt, str):
            return self.prompt
        return self.prompt[question_index(self.prompt)]["content"]

    @property
    def prompt_for_rewards(self) -> Prompt:
        """The prompt as a reward function gets it: text if the dataset stores text, and otherwise messages."""
        return str(self.question) if self.was_text or isinstance(self.prompt, str) else list(self.prompt)

    @property
    def identity(self) -> tuple[object, ...]:
        """The values that go into the problem's fingerprint: its prompt and golds, and any tools and solution."""
        tools = [self.prompt.tools] if isinstance(self.prompt, ChatWithTools) else []
        return self.prompt, self.golds, *tools, *([self.solution] if self.solution else [])

    def with_golds(self, golds: tuple[str, ...]) -> "Problem":
        """Return a copy with these golds. This avoids `dataclasses.replace`, which is too slow for every row."""
        rest = self.row, self.number, self.untrimmed_prompt, self.was_text, self.dataset, self.stored_gold
        return Problem(self.prompt, golds, *rest, self.solution)


@dataclass(frozen=True)
class DeferredRows:
    """Every row of a set that is too large to check before training. Each is read when it is drawn."""

    rows: list[tuple[int, Row]]  # Each row comes with its number in the source.
    read: Callable[[Row, int], Problem]  # This raises AapoError for a row that cannot be used.


@dataclass
class ProblemSet:
    """The problems of one source, and the reason for each row that was left out."""

    origin: str  # Messages call the source by this name.
    problems: list[Problem] = field(default_factory=list)
    left_out: dict[str, list[int]] = field(default_factory=dict)  # This maps each reason to its row numbers.
    longest_prompt: int = 0  # This is in tokens, and is set by `PromptCodec.drop_overlong`.
    used_columns: dict[str, list[Column]] = field(default_factory=dict)  # The keys are roles, such as "question".
    is_endless: bool = False  # The problems are only the first ones of a stream.
    deferred_rows: DeferredRows | None = None  # If this is set, `problems` and `left_out` cover only a sample of it.

    @property
    def size(self) -> int:
        """The number of problems. That of a large set is estimated from its sample."""
        if self.deferred_rows is None:
            return len(self.problems)
        checked = len(self.problems) + sum(map(len, self.left_out.values()))
        return round(len(self.deferred_rows.rows) * len(self.problems) / checked)

    def leave_out(self, number: int, reason: str) -> None:
        """Record why the row with this number is not used. This does not remove anything from `problems`."""
        self.left_out.setdefault(reason, []).append(number)

    def describe_left_out(self) -> list[str]:
        """Return a phrase for each reason, such as "1 row (row 2): the question is empty"."""
        return [f"{describe_rows(numbers)}: {reason}" for reason, numbers in self.left_out.items()]

    def describe_columns(self) -> str:
        """Return a text that says which columns were used for what, and which text columns were not used.

        An example is "question from problem; gold from answer. Text columns that the model does not see: source".
        """
        description = "; ".join(
            f"{role} from {', '.join(map(column_name, columns))}" for role, columns in self.used_columns.items()
        )
        if unused := self._unused_text_columns():
            description += f". Text columns that the model does not see: {_list_first(unused, _MAX_LISTED_COLUMNS)}"
        return description

    def _unused_text_columns(self) -> list[str]:
        """Return the names of the columns that played no role, but in some row hold text other than a number."""
        seen = {column[0] for columns in self.used_columns.values() for column in columns}
        unused = []
        for problem in self.problems:
            for name, value in problem.row.items():
                if name not in seen and _holds_text(value):
                    seen.add(name)
                    unused.append(f"{name!s:.40}")
        return unused

    def report(self) -> None:
        """Print a notice of the rows that were left out, and raise if no problem remains."""
        reasons = self.describe_left_out()
        if not self.problems:
            cause = f"Left out {'; '.join(reasons)}." if reasons else "It has no rows."
            raise AapoError(f"{self.origin} has no usable problem. {cause}")
        for reason in reasons:
            notice(f"{self.origin}: left out {reason}.")


def describe_rows(numbers: list[int]) -> str:
    """Return the count of some rows and their first numbers: [2, 7] gives "2 rows (rows 2, 7)"."""
    listed = _list_first(numbers, _MAX_LISTED_ROWS)
    return f"1 row (row {listed})" if len(numbers) == 1 else f"{len(numbers):,} rows (rows {listed})"


def _list_first(items: list[str] | list[int], limit: int) -> str:
    """Join the first `limit` items with commas, and end with "..." if there are more."""
    listed = ", ".join(map(str, items[:limit]))
    return f"{listed}, ..." if len(items) > limit else listed


def _holds_text(value: object) -> bool:
    """Return whether a cell contains, at any depth, a string that is neither blank nor a number."""
    if isinstance(value, dict | list | tuple):
        return any(map(_holds_text, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and re.fullmatch(r"\s*-?[\d.]*\s*", value) is None
