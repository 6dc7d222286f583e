"""Reading each file format into numbered rows."""

import csv
import io
import json
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from aapo.console import notice
from aapo.data.text import MAX_ROW_CHARACTERS, open_bytes, read_lines
from aapo.errors import AapoError, summarise

Row = dict[str, Any]
NumberedRows = Iterator[tuple[int, Row]]

SUFFIXES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".arrow")
MAX_DEPTH = 32
_MAX_JSON_CHARACTERS = 1_000_000_000
_HEADER_WITHIN = 20
_MAX_SHEET_COLUMNS = 1000


def column_key(name: object) -> str:
    """A header without its case and spacing: ' Final Answer' is final_answer."""
    return re.sub(r"[\s_-]+", "_", str(name).strip().lower())


def read_file(
    path: Path, known: Collection[str], encoding: str | None = None, limit: int = MAX_ROW_CHARACTERS
) -> NumberedRows:
    """Rows of a file, whose format is told by its content. `known` names help to find a table's header."""
    with open_bytes(path) as file:
        magic = file.read(6)
    if magic.startswith((b"PAR1", b"ARROW1", b"\xff\xff\xff\xff")):
        return _read_arrow(path, magic)
    if magic.startswith(b"PK\x03\x04"):
        return _read_xlsx(path, known)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise AapoError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    is_json = ".json" in [suffix.lower() for suffix in path.suffixes]
    lines = read_lines(path, encoding, _MAX_JSON_CHARACTERS if is_json else limit)
    head = list(islice(lines, 5 * _HEADER_WITHIN))
    opening = "".join(line[:200] for line in head).lstrip()
    if opening.startswith("version https://git-lfs"):
        raise AapoError(f"{path} is a Git LFS pointer, not the data. Run 'git lfs pull'.")
    if re.match(r"\{|\[\s*[\[{\]]", opening) or (opening and re.search(r"\.(nd)?json", path.name.lower())):
        return _read_json(path, chain(head, lines), known, limit)
    return _read_delimited(path, head, lines, known)


def check_row(row: object, origin: object, number: int, limit: int = MAX_ROW_CHARACTERS) -> Row:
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
    raise _too_deep(origin, number)


def _too_deep(origin: object, number: int) -> AapoError:
    return AapoError(f"{origin}, row {number}, is nested over {MAX_DEPTH} levels deep, the limit. Flatten it.")


def _unique_keys(pairs: list[tuple[str, Any]]) -> Row:
    row = dict(pairs)
    if len(row) < len(pairs):
        for key, value in pairs:
            if row[key] != value and value == value:
                raise ValueError(f"the field '{key}' is given twice")
    return row


_JSON = json.JSONDecoder(strict=False, object_pairs_hook=_unique_keys)
_BETWEEN_VALUES = re.compile(r"[\s,\x1a]*")


def _read_json(path: Path, lines: Iterator[str], known: Collection[str], limit: int) -> NumberedRows:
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
                if whole.write(line) + whole.tell() > _MAX_JSON_CHARACTERS:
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
            raise _too_deep(path, number) from None
        except ValueError as error:
            number += text.rstrip().count("\n", gap.end(), getattr(error, "pos", 0))
            cause = getattr(error, "msg", error)
            raise AapoError(f"{path}, line {number}, is not valid JSON: {cause}. Mend or remove it.") from None
        yield number, value
        number += text.count("\n", gap.end(), end)


def _rows_within(value: Any, known: Collection[str]) -> Iterable[Any] | None:
    """The rows of a list, of {"data": [...]} or of a dict of columns. None if `value` is itself a row."""
    if not isinstance(value, dict):
        return value if isinstance(value, list) else None
    columns = list(value.values())
    if not any(column_key(name) in known for name in value):
        tables = [
            column for column in columns if isinstance(column, list) and column[:1] and isinstance(column[0], dict)
        ]
        return tables[0] if len(tables) == 1 else None
    if all(isinstance(column, dict) and column.keys() == columns[0].keys() for column in columns):
        columns = [list(column.values()) for column in columns]  # pandas' default
    if len(columns) > 1 and all(isinstance(column, list) and len(column) == len(columns[0]) for column in columns):
        is_chat = any(isinstance(cell, dict) and "role" in cell for column in columns for cell in column[:1])
        return None if is_chat else (dict(zip(value, cells, strict=True)) for cells in zip(*columns, strict=True))
    return None


def read_cells(path: Path, lines: Iterable[str], delimiter: str, trim: bool = True) -> Iterator[tuple[int, list[str]]]:
    csv.field_size_limit(MAX_ROW_CHARACTERS)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=trim, strict=True)
    number = 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise AapoError(
            f"{path}, row {number}: {error}. Put the field in double quotes, and double any quote inside it."
        ) from None


def _read_delimited(path: Path, head: list[str], rest: Iterator[str], known: Collection[str]) -> NumberedRows:
    def header_score(delimiter: str) -> tuple[int, int]:
        lines = [line[:10_000] for line in head if line.strip()][:_HEADER_WITHIN]
        rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in lines]
        return max((_known_count(row, known) for row in rows), default=0), min(map(len, rows), default=0)

    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):
        delimiter, head = declared[1], ["\n", *head[1:]]
    else:
        delimiter = max(",\t;|", key=header_score)
    for number, row in _name_cells(path, read_cells(path, chain(head, rest), delimiter), known):
        yield number, check_row(row, path, number)


def _known_count(cells: Sequence[Any], known: Collection[str]) -> int:
    return sum(column_key(cell) in known for cell in cells if isinstance(cell, str) and len(cell) < 200)


def is_blank(cell: object) -> bool:
    return cell is None or cell != cell or (isinstance(cell, str) and not cell.strip())


def _name_cells(origin: object, table: Iterable[tuple[int, list[Any]]], known: Collection[str]) -> NumberedRows:
    filled = ((number, cells) for number, cells in table if not all(map(is_blank, cells)))
    top = list(islice(filled, _HEADER_WITHIN))
    if not top:
        return
    start = max(range(len(top)), key=lambda index: _known_count(top[index][1], known))
    header_number, header = top[start]
    names = ["" if is_blank(cell) else str(cell).strip() for cell in header]
    if start:
        notice(f"{origin}: the header is row {header_number}; left out {start} title rows above it.")
    keys = [column_key(name) for name in names]
    for key in keys:
        if key in known and keys.count(key) > 1:
            raise AapoError(f"{origin}, row {header_number}: two columns are called '{key}'. Rename one.")
    width = max(index for index, name in enumerate(names) if name) + 1
    for number, cells in chain(top[start + 1 :], filled):
        if not all(map(is_blank, cells[width:])):
            raise AapoError(
                f"{origin}, row {number}, has more fields than the header has names ({width}). "
                "Put quotes round a field that holds the separator, or name every column."
            )
        if cells == header:
            notice(f"{origin}: left out row {number}, which repeats the header.")
            continue
        cells += [None] * (width - len(cells))
        yield number, {name: cell for name, cell in zip(names, cells, strict=False) if name}


def _read_xlsx(path: Path, known: Collection[str]) -> NumberedRows:
    from openpyxl import load_workbook

    def cells_of(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
        sheet.reset_dimensions()  # some writers declare a wrong size, which would hide rows
        for number, cells in enumerate(sheet.iter_rows(), 1):
            yield number, [_shown_value(cell) for cell in cells[:_MAX_SHEET_COLUMNS]]

    def has_header(sheet: Any) -> bool:
        return any(_known_count(cells, known) for _, cells in islice(cells_of(sheet), 5 * _HEADER_WITHIN))

    with open_bytes(path) as file:
        try:
            book = load_workbook(file, read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            sheets = list(filter(has_header, sheets)) or sheets[:1]
            if len(sheets) > 1:
                titles = ", ".join(sheet.title for sheet in sheets)
                raise AapoError(f"{path} has rows on several sheets ({titles}). Save the one you want alone.")
            for number, row in _name_cells(path, cells_of(sheets[0]), known):
                yield number, check_row(row, path, number)
        except AapoError:
            raise
        except Exception as error:  # openpyxl has no error type of its own for a damaged file
            raise AapoError(f"{path} is not a readable xlsx file ({summarise(error)}). Save it again.") from None


def _shown_value(cell: Any) -> Any:
    """A number as the sheet shows it, where the format carries meaning: 025 and 50%."""
    value = cell.value
    if isinstance(value, str):
        return re.sub(r"(_x000D_|\r)\n?", "\n", value)
    if type(value) in (int, float):
        if re.fullmatch("00+", cell.number_format) and value == int(value):
            return f"{int(value):0{len(cell.number_format)}d}"
        if cell.number_format.endswith("%"):
            return f"{value * 100:.12g}%"
    return value


def _read_arrow(path: Path, magic: bytes) -> NumberedRows:
    import pyarrow
    import pyarrow.parquet

    with open_bytes(path) as file:
        try:
            if magic.startswith(b"PAR1"):
                batches = pyarrow.parquet.ParquetFile(file).iter_batches(batch_size=1024)
            elif magic == b"ARROW1":
                batches = pyarrow.ipc.open_file(file).read_all().to_batches()
            else:
                batches = pyarrow.ipc.open_stream(file)
            for number, row in enumerate(chain.from_iterable(batch.to_pylist() for batch in batches), 1):
                yield number, check_row(row, path, number)
        except pyarrow.ArrowException as error:
            raise AapoError(f"{path} is damaged ({summarise(error)}). Copy or download it again.") from None
