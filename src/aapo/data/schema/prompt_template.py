"""`prompt_template`: a prompt written over a row's columns."""

import json
import re
from collections.abc import Mapping
from typing import Any

from aapo.data.rows import Row, is_blank
from aapo.data.schema.columns import Column, MissingColumnError, cell, find_column, missing_column, unpacked
from aapo.errors import AapoError

_NAME = r"[^\W\d][\w .-]*(?:\[\d+\])?"
_PIECE = re.compile(
    r"(?P<command>\\(?![nt]\{)[a-zA-Z]+)(?P<arguments>(?:\{\{[^{}]*\}\}|\{[^{}]*\})+)"
    r"|\{\{(?P<doubled>[^{}]*)\}\}"
    rf"|(?P<script>[_^])?\{{(?P<name>{_NAME})\}}"
)


def fill_template(template: str, row: Row, shown: Mapping[Column, str]) -> tuple[str, list[Column], list[str]]:
    """The prompt, the columns in it, and the fields that came out empty.

    `shown` has the text of columns that are not shown as they are stored.
    Braces that belong to LaTeX stay, so the answer column never finds its way into \\boxed{answer}.
    """
    used: list[Column] = []
    unfilled: dict[str, None] = {}

    def value_of(name: str) -> str | None:
        if (value := look_up(name)) == "":
            unfilled[name.strip()] = None
        return value

    def look_up(name: str) -> str | None:
        name, _, index = name.strip().removesuffix("]").partition("[")
        if (column := find_column(row, [name])) is None:
            return None
        used.append(column)
        if not index.isdigit():
            return shown.get(column) or _as_text(cell(row, column))
        items = unpacked(cell(row, column), r"\[")
        return _as_text(items[int(index)]) if isinstance(items, list | tuple) and int(index) < len(items) else ""

    def fill(piece: re.Match[str]) -> str:
        if piece["command"]:
            return re.sub(r"\{(\{[^{}]*\})\}", r"\1", piece[0])
        if piece["doubled"] is not None:
            value = value_of(piece["doubled"])
            return f"{{{piece['doubled']}}}" if value is None else value
        if (value := value_of(piece["name"])) is not None:
            return (piece["script"] or "") + value
        if piece["script"]:
            return piece[0]
        error = missing_column(row, piece["name"], "question")
        raise MissingColumnError(f"prompt_template: {error} Double any braces that are meant as they are.")

    text = _PIECE.sub(fill, template)
    if not used:
        raise AapoError("prompt_template names no column. Put a column's name in braces, as in {question}.")
    return text, used, list(unfilled)


def _as_text(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return "" if is_blank(value) else str(value)
