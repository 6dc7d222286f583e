"""Reading rows from CSV, TSV and xlsx files, whose header need not be the first line."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING

from aapo.data.rows import NumberedRows, column_key, is_blank, validate_row
from aapo.errors import AapoError, summarise_error
from aapo.utils.console import notice
from aapo.utils.text import MAX_ROW_CHARACTERS, open_bytes

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

HEAD_LINES = 100  # The delimiter, and the sheet that has a header, are found from this many lines.
_HEADER_SEARCH_ROWS = 20  # The header must be among this many rows, not counting blank ones.
_MAX_SHEET_COLUMNS = 1000
_MMLU_HEADER = ["question", "A", "B", "C", "D", "answer"]


def read_csv_records(
    path: Path, lines: Iterable[str], delimiter: str, trim: bool = True
) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of each CSV record, with the number of its first line. `trim` drops spaces after a delimiter."""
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


def read_delimited(path: Path, head: list[str], rest: Iterator[str], known_columns: Collection[str]) -> NumberedRows:
    """Yield the rows of a CSV or TSV file. Its lines are `head`, which is used to guess the delimiter, and `rest`."""

    def score(delimiter: str) -> tuple[int, int]:
        """Rank a delimiter by the known columns that it reveals, and then by the width of the narrowest row."""
        lines = [line[:10_000] for line in head if line.strip()][:_HEADER_SEARCH_ROWS]
        records = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in lines]
        most_known = max((_count_known(cells, known_columns) for cells in records), default=0)
        return most_known, min(map(len, records), default=0)

    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):  # Excel accepts "sep=;" as a first line.
        delimiter = declared[1]
        head = ["\n", *head[1:]]
    else:
        delimiter = max(",\t;|", key=score)
    yield from _records_to_rows(path, read_csv_records(path, chain(head, rest), delimiter), known_columns)


def _count_known(cells: Sequence[object], known_columns: Collection[str]) -> int:
    """Return how many of the cells are the name of a known column."""
    return sum(column_key(cell) in known_columns for cell in cells if isinstance(cell, str) and len(cell) < 200)


def _records_to_rows(path: Path, records: Iterable[tuple[int, list]], known_columns: Collection[str]) -> NumberedRows:
    """Find the header among the first records, and yield each later record as a row with the header's names."""
    nonblank = ((number, cells) for number, cells in records if not all(map(is_blank, cells)))
    top = list(islice(nonblank, _HEADER_SEARCH_ROWS))
    if not top:
        return
    if "question" in known_columns and _is_headerless_mmlu([cells for _, cells in top], known_columns):
        notice(f"{path} has no header, and is read as MMLU's files are: {', '.join(_MMLU_HEADER)}.")
        top.insert(0, (0, _MMLU_HEADER))
    header_index = max(range(len(top)), key=lambda index: _count_known(top[index][1], known_columns))
    header_number, header = top[header_index]
    names = ["" if is_blank(cell) else str(cell).strip() for cell in header]
    if header_index:
        notice(f"{path}: the header is row {header_number}; left out {header_index} title rows above it.")
    keys = [column_key(name) for name in names]
    for key in keys:
        if key in known_columns and keys.count(key) > 1:
            raise AapoError(f"{path}, row {header_number}: two columns are called '{key}'. Rename one.")
    width = max(index for index, name in enumerate(names) if name) + 1
    for number, cells in chain(top[header_index + 1 :], nonblank):
        if not all(map(is_blank, cells[width:])):
            raise AapoError(
                f"{path}, row {number}, has more fields than the header has names ({width}). "
                "Put quotes round a field that holds the separator, or name every column."
            )
        if cells == header:
            notice(f"{path}: left out row {number}, which repeats the header.")
            continue
        cells += [None] * (width - len(cells))
        row = {name: cell for name, cell in zip(names, cells, strict=False) if name}
        yield number, validate_row(row, path, number)


def _is_headerless_mmlu(records: list[list], known_columns: Collection[str]) -> bool:
    """Return whether every record is a question, four choices and a letter, as in MMLU's own files."""
    fits = all(len(cells) == 6 and str(cells[5]).strip() in ("A", "B", "C", "D") for cells in records)
    return fits and _count_known(records[0], known_columns) < 2


def read_xlsx(path: Path, known_columns: Collection[str]) -> NumberedRows:
    """Yield the rows of the visible sheet that has a known column, or else of the first visible sheet.

    Raise if several visible sheets have a known column.
    """
    from openpyxl import load_workbook

    def has_header(sheet: "Worksheet") -> bool:
        """Return whether one of the sheet's first rows holds the name of a known column."""
        return any(_count_known(cells, known_columns) for _, cells in islice(_read_sheet(sheet), HEAD_LINES))

    with open_bytes(path) as file:
        try:
            book = load_workbook(file, read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            sheets = list(filter(has_header, sheets)) or sheets[:1]
            if len(sheets) > 1:
                titles = ", ".join(sheet.title for sheet in sheets)
                raise AapoError(f"{path} has rows on several sheets ({titles}). Save the one you want alone.")
            yield from _records_to_rows(path, _read_sheet(sheets[0]), known_columns)
        except AapoError:
            raise
        except Exception as error:  # openpyxl has no error type of its own for a damaged file.
            raise AapoError(f"{path} is not a readable xlsx file ({summarise_error(error)}). Save it again.") from None


def _read_sheet(sheet: "Worksheet") -> Iterator[tuple[int, list[object]]]:
    """Yield the number of each row of the sheet, from 1, with the values of its cells."""
    sheet.reset_dimensions()  # Some writers declare a wrong size, which would hide rows.
    for number, cells in enumerate(sheet.iter_rows(), 1):
        yield number, [_displayed_value(cell) for cell in cells[:_MAX_SHEET_COLUMNS]]


def _displayed_value(cell: "Cell") -> object:
    """Return a cell's value. A number whose format carries meaning, such as 025 or 50%, is returned as that text."""
    value = cell.value
    if isinstance(value, str):
        return re.sub(r"(_x000D_|\r)\n?", "\n", value)
    if type(value) in (int, float):
        if re.fullmatch("00+", cell.number_format) and value == int(value):
            return f"{int(value):0{len(cell.number_format)}d}"
        if cell.number_format.endswith("%"):
            return f"{value * 100:.12g}%"
    return value
