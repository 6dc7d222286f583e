"""Detecting a file's format, and reading the file into numbered rows."""

import re
from collections.abc import Collection
from itertools import chain, islice
from pathlib import Path

from aapo.data.io.json_files import MAX_JSON_CHARACTERS, read_json
from aapo.data.io.tables import HEAD_LINES, read_delimited, read_xlsx
from aapo.data.rows import ArrowRow, NumberedRows, validate_row
from aapo.errors import AapoError, summarise_error
from aapo.utils.text import open_bytes, read_lines

DATA_SUFFIXES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".arrow")

# Files of each binary format begin with these bytes.
_PARQUET = b"PAR1"
_ARROW_FILE = b"ARROW1"
_ARROW_STREAM = b"\xff\xff\xff\xff"
_XLSX = b"PK\x03\x04"
_XLS = b"\xd0\xcf\x11\xe0"


def read_file(path: Path, known_columns: Collection[str], encoding: str | None, limit: int) -> NumberedRows:
    """Return the numbered rows of a file, whose format is detected mainly from its content.

    `known_columns` help to find a table's header, and the rows inside a JSON document. `limit` is the most characters
    that a JSON row may have, or a line of any text file that is not named .json.
    """
    with open_bytes(path) as file:
        magic = file.read(6)
    if magic.startswith((_PARQUET, _ARROW_FILE, _ARROW_STREAM)):
        return _read_arrow(path, magic)
    if magic.startswith(_XLSX):
        return read_xlsx(path, known_columns)
    if magic.startswith(_XLS):
        raise AapoError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    may_be_one_line = ".json" in [suffix.lower() for suffix in path.suffixes]
    lines = read_lines(path, encoding, MAX_JSON_CHARACTERS if may_be_one_line else limit)
    head = list(islice(lines, HEAD_LINES))
    opening = "".join(line[:200] for line in head).lstrip()
    if opening.startswith("version https://git-lfs"):
        raise AapoError(f"{path} is a Git LFS pointer, not the data. Run 'git lfs pull'.")
    if re.match(r"\{|\[\s*[\[{\]]", opening) or (opening and re.search(r"\.(nd)?json", path.name.lower())):
        return read_json(path, chain(head, lines), known_columns, limit)
    return read_delimited(path, head, lines, known_columns)


def _read_arrow(path: Path, magic: bytes) -> NumberedRows:
    """Yield the rows of a Parquet or Arrow file. `magic` is the file's first bytes."""
    import pyarrow
    import pyarrow.parquet

    with open_bytes(path) as file:
        try:
            if magic.startswith(_PARQUET):
                batches = pyarrow.parquet.ParquetFile(file).iter_batches(batch_size=1024)
            elif magic == _ARROW_FILE:
                batches = pyarrow.ipc.open_file(file).read_all().to_batches()
            else:
                batches = pyarrow.ipc.open_stream(file)
            for number, row in enumerate(chain.from_iterable(batch.to_pylist() for batch in batches), 1):
                yield number, validate_row(ArrowRow(row), path, number)
        except pyarrow.ArrowException as error:
            raise AapoError(f"{path} is damaged ({summarise_error(error)}). Copy or download it again.") from None
