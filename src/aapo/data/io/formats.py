"""Telling a file's format, and reading it into numbered rows."""

import re
from collections.abc import Collection
from itertools import chain, islice
from pathlib import Path

from aapo.data.io.json_files import MAX_JSON_CHARACTERS, read_json
from aapo.data.io.tables import HEAD_LINES, read_delimited, read_xlsx
from aapo.data.rows import ArrowRow, NumberedRows, check_row
from aapo.errors import AapoError, summarise
from aapo.utils.text import MAX_ROW_CHARACTERS, open_bytes, read_lines

SUFFIXES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".arrow")


def read_file(
    path: Path, known: Collection[str], encoding: str | None = None, limit: int = MAX_ROW_CHARACTERS
) -> NumberedRows:
    """Rows of a file, whose format is told by its content. `known` names help to find a table's header."""
    with open_bytes(path) as file:
        magic = file.read(6)
    if magic.startswith((b"PAR1", b"ARROW1", b"\xff\xff\xff\xff")):
        return _read_arrow(path, magic)
    if magic.startswith(b"PK\x03\x04"):
        return read_xlsx(path, known)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise AapoError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    is_json = ".json" in [suffix.lower() for suffix in path.suffixes]
    lines = read_lines(path, encoding, MAX_JSON_CHARACTERS if is_json else limit)
    head = list(islice(lines, HEAD_LINES))
    opening = "".join(line[:200] for line in head).lstrip()
    if opening.startswith("version https://git-lfs"):
        raise AapoError(f"{path} is a Git LFS pointer, not the data. Run 'git lfs pull'.")
    if re.match(r"\{|\[\s*[\[{\]]", opening) or (opening and re.search(r"\.(nd)?json", path.name.lower())):
        return read_json(path, chain(head, lines), known, limit)
    return read_delimited(path, head, lines, known)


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
                yield number, check_row(ArrowRow(row), path, number)
        except pyarrow.ArrowException as error:
            raise AapoError(f"{path} is damaged ({summarise(error)}). Copy or download it again.") from None
