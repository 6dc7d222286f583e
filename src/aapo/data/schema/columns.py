"""Finding a column in a row, and reading the values in its cells."""

import ast
import datetime
import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from aapo.data.rows import Row, column_key, from_numpy, is_blank
from aapo.data.schema.solutions import extract_final_value
from aapo.errors import AapoError, did_you_mean

Column = tuple[str, ...]  # This is the path to a value in a row, such as ("reward_model", "ground_truth").

ACCEPTED_ANSWERS_NAME = "golden_answers"  # This column is expected to list several accepted answers.
# These are in order of preference.
ANSWER_NAMES = ["reward_model.ground_truth", "final_answer", "ground_truth", "gt_answer", "gt", "gold"]
ANSWER_NAMES += ["gold_answer", "expected_answer", "correct_answer", "answer", "answers", "target", "label"]
ANSWER_NAMES += ["extra_info.answer", ACCEPTED_ANSWERS_NAME, "solution", "output"]
# An answer that is an object is looked for in these fields.
_ANSWER_FIELDS = [name for name in ANSWER_NAMES if name != ACCEPTED_ANSWERS_NAME]
_ANSWER_FIELDS += ["value", "text", "number", "spans", "content"]

# These are values for the `opening` of `parse_nested`.
OBJECT = r"\{"
LIST = r"\["
LIST_OR_OBJECT = r"[\[{]"
LIST_OF_OBJECTS = r"\[\s*\{"
LIST_OF_LISTS_OR_OBJECTS = r"\[\s*[\[{]"


class MissingColumnError(AapoError):
    """A row lacks a column that is needed."""


def find_column(row: Row, names: Iterable[str]) -> Column | None:
    """Return the column for the first of `names` that the row has, or None if it has none of them.

    Case and spacing are ignored. The name "a.b" also matches the field b that is nested in the column a.
    """
    for name in names:
        if name in row:
            return (name,)
        if column := _match_path(row, [name]) or _match_path(row, name.split(".")):
            return column
    return None


def _match_path(row: Row, path: list[str]) -> Column | None:
    """Return a path of nested field names as the row spells it, or None if the row has no such path.

    Case and spacing are ignored, and a cell that stores an object as text is searched too.
    """
    column = []
    value = row
    for part in path:
        fields = _as_mapping(value)
        keys = [key for key in fields if column_key(key) == column_key(part)]
        if not keys:
            return None
        column.append(keys[0])
        value = fields[keys[0]]
    return tuple(column)


def require_column(row: Row, chosen: str | None, usual_names: list[str], role: str) -> Column:
    """Return the column that the user chose, or else the first with one of the usual names. Raise if there is none.

    A missing `chosen` column raises too, without trying `usual_names`. `role`, such as "answer", only words the error.
    """
    column = find_column(row, [chosen] if chosen else usual_names)
    if column is None:
        raise missing_column_error(row, chosen, role)
    return column


def missing_column_error(row: Row, chosen: str | None, role: str) -> MissingColumnError:
    """Return the error for a row that lacks the chosen column, or has none for a role such as "question"."""
    present = ", ".join(f"{name!s:.40}" for name in list(row)[:30])
    if chosen:
        return MissingColumnError(f"no column '{chosen}'.{did_you_mean(chosen, map(str, row))} Found: {present}.")
    other_fix = " build it with prompt_template," if role == "question" else ""
    without = " If only your own reward_funcs score the rows, they need no answer." if role == "answer" else ""
    return MissingColumnError(
        f"no {role} column among: {present}. Name it with {role}_column,{other_fix} or add a header row.{without}"
    )


def column_name(column: Column) -> str:
    """Return the column's name as a user writes it: ("a", "b") gives "a.b"."""
    return ".".join(map(str, column))


def read_cell(row: Row, column: Column | None) -> Any:
    """Return the row's value in a column, or None if there is no such column.

    A column such as ("a", "b") is the field b of the cell a, even if that stores its object as text.
    """
    if column is None:
        return None
    value = row.get(column[0])
    for key in column[1:]:
        value = _as_mapping(value).get(key)
    return value


def is_empty(value: object) -> bool:
    """Return whether a cell is blank, or is a list or object that holds only blanks.

    Text such as '[""]' is parsed first, but the text "[]" is not, and so is not empty. Neither are 0 and False.
    """
    if value is None:
        return True
    if isinstance(value, str) and value[:1].isalnum():  # This is the usual case, and it needs no parsing.
        return False
    value = parse_nested(value, LIST_OR_OBJECT)
    if isinstance(value, Mapping | list | tuple):
        return all(map(is_empty, value.values() if isinstance(value, Mapping) else value))
    return is_blank(value)


def _as_mapping(value: object) -> Mapping[str, Any]:
    """Return the fields of a cell that holds an object, and no fields for any other cell."""
    parsed = parse_nested(value, OBJECT)
    return parsed if isinstance(parsed, Mapping) else {}


def parse_nested(value: object, opening: str) -> Any:
    """Return the list or object in a cell that stores one as text or as an array, and any other cell as it is.

    Spreadsheets hold nested values as JSON, or in Python's notation if pandas wrote them. Text is parsed only if it
    begins with the regular expression `opening` and then a quote, so that an interval such as [1, 2] stays text.
    """
    if not isinstance(value, str):
        return from_numpy(value)
    if value.lstrip()[:1] in ("[", "{") and (match := re.match(rf"""\s*{opening}\s*(["'])""", value)):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return json.loads(value) if match[1] == '"' else ast.literal_eval(value.strip())
    return value


def read_answer_texts(value: object) -> list[str]:
    """Return the answers in a cell as they are written, or an empty list if the cell is empty.

    A list holds alternatives, as in verl, and an object is searched for a field such as "answer" or "value". Raise
    `AapoError` for an object with no such field, and for a date or a time.
    """
    value = parse_nested(value, LIST_OR_OBJECT)
    if isinstance(value, Mapping):
        fields = dict(value)
        columns = [column for name in _ANSWER_FIELDS if (column := find_column(fields, [name]))]
        if not columns:
            raise AapoError("the answer is an object. Name its field, as in answer_column: answer.value.")
        for column in columns:
            if texts := read_answer_texts(read_cell(fields, column)):
                return texts
        return []
    if isinstance(value, list | tuple):
        return [text for item in value for text in read_answer_texts(item)]
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        raise AapoError(
            f"the answer is the date or time {value}, which is what a spreadsheet makes of 1/2 or 3:4. "
            "Format the column as text and type it again."
        )
    return [] if is_blank(value) else [str(value).strip()]


def read_golds(value: object) -> tuple[str, ...]:
    """Return the distinct final answers in a cell, or ("",) if it has none.

    A list holds alternatives, and a worked solution gives its final answer: ["So #### 4", "4", "5"] gives ("4", "5").
    Raise `AapoError` for a date or a time, and for an object with no field such as "answer".
    """
    return distinct_golds(extract_final_value(text).text for text in read_answer_texts(value))


def distinct_golds(texts: Iterable[str]) -> tuple[str, ...]:
    """Return the texts without repeats and empty ones, or ("",) if none remains."""
    return tuple(dict.fromkeys(text for text in texts if text)) or ("",)
