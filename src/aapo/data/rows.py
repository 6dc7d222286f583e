"""The type of a row, tests of its cells, and the limits on its size."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from aapo.errors import AapoError
from aapo.utils.text import MAX_ROW_CHARACTERS

Row = dict[str, Any]
NumberedRows = Iterator[tuple[int, Row]]

_MAX_DEPTH = 32


class ArrowRow(Row):
    """A row from Parquet, datasets or pandas, in which a null may mean that the field is absent."""


class UnusableRowError(AapoError):
    """A row cannot be used. It is left out, with this message as the reason, and reading goes on."""


@lru_cache(maxsize=4096, typed=True)
def column_key(name: object) -> str:
    """Return a column's name with its case and spacing normalised: " Final Answer" gives "final_answer"."""
    return re.sub(r"[\s_-]+", "_", str(name).strip().lower())


def is_blank(cell: object) -> bool:
    """Return whether a cell is None, NaN or only whitespace."""
    return cell is None or cell != cell or (isinstance(cell, str) and not cell.strip())


def is_message(value: object) -> bool:
    """Return whether a value is a chat message, which is a mapping with a `role` or a `from`."""
    return isinstance(value, Mapping) and isinstance(value.get("role") or value.get("from"), str)


def from_numpy(value: Any) -> Any:
    """Convert an array or a numpy scalar into Python's own types, and return any other value as it is."""
    return value.tolist() if hasattr(value, "tolist") else value


def validate_row(row: object, origin: object, number: int, limit: int = MAX_ROW_CHARACTERS) -> Row:
    """Return `row`, or raise if it is not a dict, is nested too deeply or has over `limit` characters.

    A bare list of messages becomes a row with a `messages` column. `origin` and `number` name the source and the row in
    errors.
    """
    if isinstance(row, list) and row and all(map(is_message, row)):
        row = {"messages": row}
    if not isinstance(row, dict):
        raise AapoError(f"{origin}, row {number}, is not an object with named fields: {row!r:.60}")
    size = 0
    values = list(row.values())
    for _ in range(_MAX_DEPTH):
        children: list[object] = []
        for value in values:
            if isinstance(value, str | bytes):
                size += len(value)
            elif isinstance(value, dict | list | tuple):
                size += len(value)
                children += value.values() if isinstance(value, dict) else value
            if size > limit:
                raise AapoError(f"{origin}, row {number}, has over {limit:,} characters, the limit. Shorten it.")
        if not children:
            return row
        values = children
    raise nesting_error(origin, number)


def nesting_error(origin: object, number: int) -> AapoError:
    """Return the error for a row that is nested too deeply, which names its source `origin` and its `number`."""
    return AapoError(f"{origin}, row {number}, is nested over {_MAX_DEPTH} levels deep, the limit. Flatten it.")
