"""What a row is, and the limits on one."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from aapo.errors import AapoError
from aapo.utils.text import MAX_ROW_CHARACTERS

Row = dict[str, Any]
NumberedRows = Iterator[tuple[int, Row]]

MAX_DEPTH = 32


class ArrowRow(Row):
    """A row from Parquet, datasets or pandas, in which a null may stand for a field that is absent."""


class UnusableRowError(AapoError):
    """The row is left out, for the reason given, and reading goes on."""


@lru_cache(maxsize=4096, typed=True)
def column_key(name: object) -> str:
    """A header without its case and spacing: ' Final Answer' is final_answer."""
    return re.sub(r"[\s_-]+", "_", str(name).strip().lower())


def is_blank(cell: object) -> bool:
    return cell is None or cell != cell or (isinstance(cell, str) and not cell.strip())


def is_message(value: Any) -> bool:
    return isinstance(value, Mapping) and isinstance(value.get("role") or value.get("from"), str)


def check_row(row: object, origin: object, number: int, limit: int = MAX_ROW_CHARACTERS) -> Row:
    if isinstance(row, list) and row and all(map(is_message, row)):
        row = {"messages": row}
    if not isinstance(row, dict):
        raise AapoError(f"{origin}, row {number}, is not an object with named fields: {row!r:.60}")
    size, level = 0, list(row.values())
    for _ in range(MAX_DEPTH):
        below: list[Any] = []
        for value in level:
            if isinstance(value, str | bytes):
                size += len(value)
            elif isinstance(value, dict | list | tuple):
                size += len(value)
                below += value.values() if isinstance(value, dict) else value
            if size > limit:
                raise AapoError(f"{origin}, row {number}, has over {limit:,} characters, the limit. Shorten it.")
        if not (level := below):
            return row
    raise too_deep(origin, number)


def too_deep(origin: object, number: int) -> AapoError:
    return AapoError(f"{origin}, row {number}, is nested over {MAX_DEPTH} levels deep, the limit. Flatten it.")
