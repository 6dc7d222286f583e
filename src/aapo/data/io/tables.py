"""Rows from CSV, TSV and xlsx, under a header that has to be found."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from aapo.data.rows import NumberedRows, check_row, column_key, is_blank
from aapo.errors import AapoError, summarise
from aapo.utils.console import notice
from aapo.utils.text import MAX_ROW_CHARACTERS, open_bytes

HEAD_LINES = 100  # the header stands in these
_HEADER_WITHIN = 20  # rows that are not blank
_MAX_SHEET_COLUMNS = 1000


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


def read_delimited(path: Path, head: list[str], rest: Iterator[str], known: Collection[str]) -> NumberedRows:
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


def _name_cells(origin: object, table: Iterable[tuple[int, list[Any]]], known: Collection[str]) -> NumberedRows:
    filled = ((number, cells) for number, cells in table if not all(map(is_blank, cells)))
    top = list(islice(filled, _HEADER_WITHIN))
    if not top:
        return
    if "question" in known and (mmlu := _mmlu_header([cells for _, cells in top], known)):
        notice(f"{origin} has no header, and is read as MMLU's files are: {', '.join(mmlu)}.")
        top.insert(0, (0, mmlu))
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


def _mmlu_header(rows: list[list[Any]], known: Collection[str]) -> list[Any]:
    """If each row is a question, four choices and a letter."""
    fits = all(len(cells) == 6 and str(cells[5]).strip() in ("A", "B", "C", "D") for cells in rows)
    return ["question", "A", "B", "C", "D", "answer"] if fits and _known_count(rows[0], known) < 2 else []


def read_xlsx(path: Path, known: Collection[str]) -> NumberedRows:
    from openpyxl import load_workbook

    def cells_of(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
        sheet.reset_dimensions()  # some writers declare a wrong size, which would hide rows
        for number, cells in enumerate(sheet.iter_rows(), 1):
            yield number, [_shown_value(cell) for cell in cells[:_MAX_SHEET_COLUMNS]]

    def has_header(sheet: Any) -> bool:
        return any(_known_count(cells, known) for _, cells in islice(cells_of(sheet), HEAD_LINES))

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
