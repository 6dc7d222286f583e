"""Opening text files, however they were saved."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from aapo.errors import AapoError
from aapo.utils.console import notice
from aapo.utils.paths import user_path

MAX_ROW_CHARACTERS = 16_000_000
_BLOCK = 1 << 20
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950"]


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, unzipping it if it is gzip."""
    try:
        with path.open("rb") as file:
            zipped = file.peek(2)[:2] == b"\x1f\x8b"
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if zipped else file
    except FileNotFoundError:
        raise AapoError(f"There is no file {path}. Check the path.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise AapoError(f"{path} cannot be read: {error}. Check that it is whole and readable.") from None


def read_lines(path: Path, encoding: str | None = None, limit: int = MAX_ROW_CHARACTERS) -> Iterator[str]:
    """Lines that all end in \\n. One longer than `limit` is refused before it is all read."""
    with open_bytes(path) as file:
        encoding = encoding or _detect_encoding(file, path)
        file.seek(0)
        try:
            text = io.TextIOWrapper(file, encoding=encoding)
            for number, line in enumerate(iter(lambda: text.readline(limit + 1), ""), 1):
                if len(line) > limit:
                    raise AapoError(
                        f"{path}, line {number}, has over {limit:,} characters, the limit. "
                        "Put one row on each line, and shorten or remove this one."
                    )
                yield line.lstrip("\ufeff")  # files joined with cat carry marks in the middle
        except LookupError:
            raise AapoError(f"Unknown encoding '{encoding}'. Use a name such as utf-8 or cp1252.") from None
        except UnicodeError:
            raise AapoError(f"{path} is not valid {encoding}. Save it as UTF-8, or set encoding.") from None


def read_text(path: str | Path, encoding: str | None = None, limit: int = MAX_ROW_CHARACTERS) -> str:
    text = io.StringIO()
    for line in read_lines(user_path(path), encoding, limit):
        text.write(line)
        if text.tell() > limit:
            raise AapoError(f"{path} has over {limit:,} characters, the limit. Is it the right file?")
    return text.getvalue()


def _detect_encoding(file: IO[bytes], path: Path) -> str:
    head = file.read(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > 4 * min(even, odd) + len(head) // 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise AapoError(f"{path} is not a text file. Save it as JSONL, CSV, xlsx or Parquet.")

    file.seek(0)
    line, run, has_utf8 = 1, 0, False
    while block := file.read(_BLOCK) + file.readline(_BLOCK):
        try:
            decoded, used = codecs.utf_8_decode(block, "strict", len(block) < 2 * _BLOCK)
        except UnicodeDecodeError as error:
            line += block.count(b"\n", 0, error.start)
            if has_utf8 or _is_mostly_utf8(block):
                raise AapoError(
                    f"{path}, line {line}, is not UTF-8, though the rest is. Mend that line, or set encoding."
                ) from None
            return _guess_code_page(block, f"{path}, line {line},")
        run = 0 if b"\n" in block or b"\r" in block else run + len(block)
        if used < len(block) or run > MAX_ROW_CHARACTERS:
            break  # one enormous line: reading it will judge it
        has_utf8 = has_utf8 or not decoded.isascii()
        line += block.count(b"\n")
    return "utf-8"


def _is_mostly_utf8(block: bytes) -> bool:
    text = block.decode("utf-8", "replace")
    bad = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - bad >= bad


def _guess_code_page(block: bytes, place: str) -> str:
    from charset_normalizer import from_bytes

    sample = b"\n".join(line for line in block.splitlines() if not line.isascii())[:50_000]
    matches = from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=1.0)
    best = matches.best()
    if best is None:
        raise AapoError(f"{place} is in an encoding that could not be told. Save it as UTF-8, or set encoding.")
    western = next((match for match in matches if "cp1252" in match.could_be_from_charset), None)
    # Detection is weak on a few accents and symbols, where Western European is by far the likeliest.
    is_western = western is not None and (western.chaos <= best.chaos or not _has_foreign_words(sample))
    encoding = "cp1252" if is_western else best.encoding
    shown = sample.split(b"\n")[0].decode(encoding, "replace")[:80]
    notice(f"{place} is not UTF-8, so the file was read as {encoding}: {shown!r}. If wrong, set encoding.")
    return encoding


def _has_foreign_words(sample: bytes) -> bool:
    return b"1111" in sample.translate(b"0" * 128 + b"1" * 128)
