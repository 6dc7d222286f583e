"""Reading rows from JSON Lines, and from JSON documents in their usual shapes."""

import io
import json
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from aapo.data.rows import NumberedRows, Row, column_key, is_message, nesting_error, validate_row
from aapo.errors import AapoError

MAX_JSON_CHARACTERS = 1_000_000_000


def _dict_without_conflicts(pairs: list[tuple[str, object]]) -> Row:
    """Build a dict from a JSON object's fields, and raise if a key is repeated with another value."""
    row = dict(pairs)
    if len(row) < len(pairs):
        for key, value in pairs:
            if row[key] != value and value == value:  # NaN differs even from itself, and is no conflict.
                raise ValueError(f"the field '{key}' is given twice")
    return row


_DECODER = json.JSONDecoder(strict=False, object_pairs_hook=_dict_without_conflicts)
_SEPARATORS = re.compile(r"[\s,\x1a]*")  # Some Windows tools end a file with \x1a.


def read_json(path: Path, lines: Iterator[str], known_columns: Collection[str], limit: int) -> NumberedRows:
    """Yield the rows of a JSON or JSONL file, each with its number. Raise if a row has over `limit` characters.

    A row at the top level has the number of its line. Rows inside a list or an object are counted from 1.
    `known_columns` help to tell a row from an object that holds rows.
    """
    count = 0
    for line_number, value in _top_level_values(path, lines):
        rows = _nested_rows(value, known_columns) if count == 0 or isinstance(value, list) else None
        if rows is None:
            count += 1
            yield line_number, validate_row(value, path, line_number, limit)
            continue
        for row in rows:
            count += 1
            yield count, validate_row(row, path, count, limit)


def _top_level_values(path: Path, lines: Iterator[str]) -> Iterator[tuple[int, object]]:
    """Yield each top-level value with its first line's number. Values may take a line each, or several lines."""
    is_first = True
    for number, text in enumerate(lines, 1):
        if not text.strip(" \t\n\x1a\xa0"):
            continue
        if is_first and not text.rstrip().endswith(("}", "]")):  # The values span lines, so the file is read whole.
            document = io.StringIO(text)
            document.seek(0, io.SEEK_END)
            for line in lines:
                if document.write(line) + document.tell() > MAX_JSON_CHARACTERS:
                    raise AapoError(f"{path} is too large for one JSON document. Save it as JSONL.")
            text = document.getvalue()
        is_first = False
        yield from _decode_values(path, text, number)


def _decode_values(path: Path, text: str, number: int) -> Iterator[tuple[int, object]]:
    """Yield each JSON value in `text` with its line's number. `number` is that of the text's first line."""
    end = 0
    while (gap := _SEPARATORS.match(text, end)) and gap.end() < len(text):
        start = gap.end()
        number += text.count("\n", end, start)
        try:
            value, end = _DECODER.raw_decode(text, start)
        except RecursionError:
            raise nesting_error(path, number) from None
        except ValueError as error:
            number += text.rstrip().count("\n", start, getattr(error, "pos", 0))
            cause = getattr(error, "msg", error)
            raise AapoError(f"{path}, line {number}, is not valid JSON: {cause}. Fix or remove it.") from None
        yield number, value
        number += text.count("\n", start, end)


def _nested_rows(value: object, known_columns: Collection[str]) -> Iterable[object] | None:
    """Return the rows in a list, in {"data": [...]} or in a dict of columns, or None for any other value."""
    if not isinstance(value, dict):
        return value if isinstance(value, list) and not _is_chat(value, known_columns) else None
    columns = list(value.values())
    if not any(column_key(name) in known_columns for name in value):
        tables = [column for column in columns if isinstance(column, list) and column and _is_row(column[0])]
        return tables[0] if len(tables) == 1 else None
    if all(isinstance(column, dict) and column.keys() == columns[0].keys() for column in columns):
        columns = [list(column.values()) for column in columns]  # By default pandas writes each column as a dict.
    if len(columns) > 1 and all(isinstance(column, list) and len(column) == len(columns[0]) for column in columns):
        is_chat = any(column and is_message(column[0]) for column in columns)
        return None if is_chat else (dict(zip(value, cells, strict=True)) for cells in zip(*columns, strict=True))
    return None


def _is_row(value: object) -> bool:
    """Return whether a JSON value can be a row, which is an object or a list of chat messages."""
    return isinstance(value, dict) or (isinstance(value, list) and _is_chat(value, ()))


def _is_chat(items: list, known_columns: Collection[str]) -> bool:
    """Return whether a list holds chat messages, and not rows that happen to have a `role` column.

    The items are taken to be rows if the first also has one of `known_columns`.
    """
    if not items or not all(map(is_message, items)):
        return False
    return not any(column_key(name) in known_columns for name in items[0])
