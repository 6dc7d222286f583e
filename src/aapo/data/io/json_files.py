"""Rows from JSON Lines, and from JSON documents in their usual shapes."""

import io
import json
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from aapo.data.rows import NumberedRows, Row, check_row, column_key, is_message, too_deep
from aapo.errors import AapoError

MAX_JSON_CHARACTERS = 1_000_000_000


def _unique_keys(pairs: list[tuple[str, Any]]) -> Row:
    row = dict(pairs)
    if len(row) < len(pairs):
        for key, value in pairs:
            if row[key] != value and value == value:
                raise ValueError(f"the field '{key}' is given twice")
    return row


_JSON = json.JSONDecoder(strict=False, object_pairs_hook=_unique_keys)
_BETWEEN_VALUES = re.compile(r"[\s,\x1a]*")


def read_json(path: Path, lines: Iterator[str], known: Collection[str], limit: int) -> NumberedRows:
    count = 0
    for line, value in _json_values(path, lines):
        rows = _rows_within(value, known) if count == 0 or isinstance(value, list) else None
        for row in [value] if rows is None else rows:
            count += 1
            number = line if rows is None else count
            yield number, check_row(row, path, number, limit)


def _json_values(path: Path, lines: Iterator[str]) -> Iterator[tuple[int, Any]]:
    """Top-level values with their first lines: one a line, or spread over many."""
    is_first = True
    for number, text in enumerate(lines, 1):
        if not text.strip(" \t\n\x1a\xa0"):
            continue
        if is_first and not text.rstrip().endswith(("}", "]")):
            whole = io.StringIO(text)
            whole.seek(0, io.SEEK_END)
            for line in lines:
                if whole.write(line) + whole.tell() > MAX_JSON_CHARACTERS:
                    raise AapoError(f"{path} is too large for one JSON document. Save it as JSONL.")
            text = whole.getvalue()
        is_first = False
        yield from _decode_all(path, text, number)


def _decode_all(path: Path, text: str, number: int) -> Iterator[tuple[int, Any]]:
    end = 0
    while (gap := _BETWEEN_VALUES.match(text, end)) and gap.end() < len(text):
        number += text.count("\n", end, gap.end())
        try:
            value, end = _JSON.raw_decode(text, gap.end())
        except RecursionError:
            raise too_deep(path, number) from None
        except ValueError as error:
            number += text.rstrip().count("\n", gap.end(), getattr(error, "pos", 0))
            cause = getattr(error, "msg", error)
            raise AapoError(f"{path}, line {number}, is not valid JSON: {cause}. Mend or remove it.") from None
        yield number, value
        number += text.count("\n", gap.end(), end)


def _rows_within(value: Any, known: Collection[str]) -> Iterable[Any] | None:
    """The rows of a list, of {"data": [...]} or of a dict of columns. None if `value` is itself a row."""
    if not isinstance(value, dict):
        is_rows = isinstance(value, list) and not _is_chat(value, known)
        return value if is_rows else None
    columns = list(value.values())
    if not any(column_key(name) in known for name in value):
        tables = [column for column in columns if isinstance(column, list) and column[:1] and _is_row(column[0])]
        return tables[0] if len(tables) == 1 else None
    if all(isinstance(column, dict) and column.keys() == columns[0].keys() for column in columns):
        columns = [list(column.values()) for column in columns]  # pandas' default
    if len(columns) > 1 and all(isinstance(column, list) and len(column) == len(columns[0]) for column in columns):
        is_chat = any(is_message(cell) for column in columns for cell in column[:1])
        return None if is_chat else (dict(zip(value, cells, strict=True)) for cells in zip(*columns, strict=True))
    return None


def _is_row(value: Any) -> bool:
    return isinstance(value, dict) or (isinstance(value, list) and _is_chat(value, ()))


def _is_chat(items: list[Any], known: Collection[str]) -> bool:
    """Rows that merely have a column called role also have a known one."""
    return bool(items) and all(map(is_message, items)) and not any(column_key(name) in known for name in items[0])
