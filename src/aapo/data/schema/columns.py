"""Finding a column in a row, and reading the golds in a cell."""

import ast
import datetime
import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from aapo.data.rows import Row, column_key, is_blank
from aapo.data.schema.solutions import final_value
from aapo.errors import AapoError, did_you_mean

Column = tuple[str, ...]

# In order of preference.
ANSWER_NAMES = ["reward_model.ground_truth", "final_answer", "ground_truth", "gt_answer", "gt", "gold"]
ANSWER_NAMES += ["gold_answer", "expected_answer", "correct_answer", "answer", "answers", "target", "label"]
ANSWER_NAMES += ["extra_info.answer", "golden_answers", "solution", "output"]
ACCEPTED_ANSWERS = "golden_answers"  # a gold column from version 3 of the reader
_ANSWER_FIELDS = [name for name in ANSWER_NAMES if name != ACCEPTED_ANSWERS]
_ANSWER_FIELDS += ["value", "text", "number", "spans", "content"]


class MissingColumnError(AapoError):
    pass


def find_column(row: Row, names: Iterable[str]) -> Column | None:
    for name in names:
        if name in row:
            return (name,)
        for parts in ([name], name.split(".")):
            column, value = [], row
            for part in parts:
                keys = [key for key in _fields(value) if column_key(key) == column_key(part)]
                if not keys:
                    break
                column.append(keys[0])
                value = _fields(value)[keys[0]]
            else:
                return tuple(column)
    return None


def require_column(row: Row, chosen: str | None, usual: list[str], role: str) -> Column:
    column = find_column(row, [chosen] if chosen else usual)
    if column is None:
        raise missing_column(row, chosen, role)
    return column


def missing_column(row: Row, chosen: str | None, role: str) -> MissingColumnError:
    present = ", ".join(f"{name!s:.40}" for name in list(row)[:30])
    if chosen:
        return MissingColumnError(f"no column '{chosen}'.{did_you_mean(chosen, map(str, row))} Found: {present}.")
    build = " build it with prompt_template," * (role == "question")
    return MissingColumnError(
        f"no {role} column among: {present}. Name it with {role}_column,{build} or add a header row."
    )


def column_name(column: Column) -> str:
    return ".".join(map(str, column))


def cell(row: Row, column: Column | None) -> Any:
    if column is None:
        return None
    value = row.get(column[0])
    for key in column[1:]:
        value = _fields(value).get(key)
    return value


def is_empty(value: Any) -> bool:
    if value is None or (isinstance(value, str) and value[:1].isalnum()):
        return value is None
    value = unpacked(value, r"[\[{]")
    if isinstance(value, Mapping | list | tuple):
        return all(map(is_empty, value.values() if isinstance(value, Mapping) else value))
    return is_blank(value)


def _fields(value: Any) -> Mapping[str, Any]:
    value = unpacked(value, "{")
    return value if isinstance(value, Mapping) else {}


def unpacked(value: Any, opening: str) -> Any:
    """Spreadsheets hold nested values as text: JSON, or from pandas, Python's own notation."""
    if not isinstance(value, str):
        return value.tolist() if hasattr(value, "tolist") else value
    if value.lstrip()[:1] in ("[", "{") and (nested := re.match(rf"""\s*{opening}\s*(["'])""", value)):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return json.loads(value) if nested[1] == '"' else ast.literal_eval(value.strip())
    return value


def answer_texts(value: Any) -> list[str]:
    """The answers in a cell, as written. A list holds alternatives, as in verl."""
    value = unpacked(value, r"[\[{]")
    if isinstance(value, Mapping):
        row = dict(value)
        present = [column for name in _ANSWER_FIELDS if (column := find_column(row, [name]))]
        if not present:
            raise AapoError("the answer is an object. Name its field, as in answer_column: answer.value.")
        return next(filter(None, (answer_texts(cell(row, column)) for column in present)), [])
    if isinstance(value, list | tuple):
        return [text for item in value for text in answer_texts(item)]
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        raise AapoError(
            f"the answer is the date or time {value}, which is what a spreadsheet makes of 1/2 or 3:4. "
            "Format the column as text and type it again."
        )
    return [] if is_blank(value) else [str(value).strip()]


def read_golds(value: Any) -> tuple[str, ...]:
    """The accepted answers as text; at least one, which may be empty."""
    return tuple(dict.fromkeys(filter(None, (final_value(text).text for text in answer_texts(value))))) or ("",)
