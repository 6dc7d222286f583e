"""Filling in the `prompt_template` setting, such as "{passage} Q: {question}", from a row's columns."""

import json
import re
from collections.abc import Mapping
from typing import NamedTuple

from aapo.data.rows import Row, from_numpy, is_blank
from aapo.data.schema.columns import (
    LIST,
    Column,
    MissingColumnError,
    find_column,
    missing_column_error,
    parse_nested,
    read_cell,
)
from aapo.errors import AapoError

_FIELD = r"[^\W\d][\w .-]*(?:\[\d+\])?"
# This matches a LaTeX command with its arguments, or {{doubled braces}}, or a {field} that may follow _ or ^.
_BRACES = re.compile(
    r"(?P<command>\\(?![nt]\{)[a-zA-Z]+)(?P<arguments>(?:\{\{[^{}]*\}\}|\{[^{}]*\})+)"
    r"|\{\{(?P<doubled>[^{}]*)\}\}"
    rf"|(?P<script>[_^])?\{{(?P<field>{_FIELD})\}}"
)


class FilledTemplate(NamedTuple):
    text: str
    columns: list[Column]  # The template names these.
    empty_fields: list[str]


def fill_template(template: str, row: Row, overrides: Mapping[Column, str]) -> FilledTemplate:
    """Replace each {field} of the template with the row's value, or with the column's text in `overrides`.

    Return the text with the columns that it names and the fields that were empty. {name[0]} takes an item of a list,
    and {{name}} gives {name} if the row has no such column. Braces that belong to LaTeX are kept, so the answer column
    is never filled into \\boxed{answer}. Raise `MissingColumnError` if the row lacks a field's column, and `AapoError`
    if the template names no column.
    """
    columns: list[Column] = []
    empty_fields: list[str] = []

    def look_up(field: str) -> str | None:
        """Return the text of a field such as "name" or "name[0]", or None if the row has no such column.

        This also records the column in `columns` and, if its text is empty, the field in `empty_fields`.
        """
        name, _, index = field.strip().removesuffix("]").partition("[")
        if (column := find_column(row, [name])) is None:
            return None
        columns.append(column)
        if index.isdigit():
            items = parse_nested(read_cell(row, column), LIST)
            text = _as_text(items[int(index)]) if isinstance(items, list | tuple) and int(index) < len(items) else ""
        else:
            text = overrides.get(column) or _as_text(read_cell(row, column))
        if not text and field.strip() not in empty_fields:
            empty_fields.append(field.strip())
        return text

    def substitute(match: re.Match[str]) -> str:
        """Return the text that replaces one match of `_BRACES`. Raise if it is a {field} that the row lacks."""
        if match["command"]:
            return re.sub(r"\{(\{[^{}]*\})\}", r"\1", match[0])  # \boxed{{}} gives \boxed{}.
        if match["doubled"] is not None:
            text = look_up(match["doubled"])
            return "{" + match["doubled"] + "}" if text is None else text
        if (text := look_up(match["field"])) is not None:
            return (match["script"] or "") + text
        if match["script"]:  # This is LaTeX, such as x_{n}.
            return match[0]
        error = missing_column_error(row, match["field"], "question")
        raise MissingColumnError(f"prompt_template: {error} Double any braces that are meant as they are.")

    filled = _BRACES.sub(substitute, template)
    if not columns:
        raise AapoError("prompt_template names no column. Put a column's name in braces, as in {question}.")
    return FilledTemplate(filled, columns, empty_fields)


def _as_text(value: object) -> str:
    """Return a cell as text, or "" if it is blank. A list or an object is written as JSON."""
    value = from_numpy(value)
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return "" if is_blank(value) else str(value)
