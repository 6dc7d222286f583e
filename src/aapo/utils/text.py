"""Opening text files, however they were saved."""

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
_SAMPLE_BYTES = 16_000_000  # The encoding is detected from this many bytes at the start of a file.
# These are Unicode's encodings and Windows' code pages, except cp1250, which chardet guesses for English with a £.
_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
_ENCODINGS += ["cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
_ENCODINGS += ["cp932", "cp949", "cp950", "gb18030"]


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file for reading bytes, and decompress it if it is gzip.

    An I/O error, whether on opening or inside the block, is raised as an `AapoError`.
    """
    try:
        with path.open("rb") as file:
            is_gzip = file.peek(2)[:2] == b"\x1f\x8b"
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if is_gzip else file
    except FileNotFoundError:
        raise AapoError(f"There is no file {path}. Check the path.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise AapoError(f"{path} cannot be read: {error}. Check that it is whole and readable.") from None


def read_lines(path: Path, encoding: str | None = None, limit: int = MAX_ROW_CHARACTERS) -> Iterator[str]:
    """Yield a file's lines, with any line end converted into \\n. The encoding is detected unless it is given.

    A line of over `limit` characters is an error, which is raised before the whole line is in memory.
    """
    with open_bytes(path) as file:
        encoding = encoding or _detect_encoding(file.read(_SAMPLE_BYTES + 1), path)
        file.seek(0)
        try:
            text = io.TextIOWrapper(file, encoding=encoding)
            for number, line in enumerate(iter(lambda: text.readline(limit + 1), ""), 1):
                if len(line) > limit:
                    raise AapoError(
                        f"{path}, line {number}, has over {limit:,} characters, the limit. "
                        "Put one row on each line, and shorten or remove this one."
                    )
                yield line.lstrip("\ufeff")  # Files that were joined with cat have byte-order marks in the middle.
        except LookupError:
            raise AapoError(f"Unknown encoding '{encoding}'. Use a name such as utf-8 or cp1252.") from None
        except UnicodeError:
            raise AapoError(f"{path} is not valid {encoding}. Save it as UTF-8, or set encoding.") from None


def read_text(path: str | Path, encoding: str | None = None, limit: int = MAX_ROW_CHARACTERS) -> str:
    """Return a whole file as `read_lines` reads it. Raise if it has over `limit` characters."""
    text = io.StringIO()
    for line in read_lines(user_path(path), encoding, limit):
        text.write(line)
        if text.tell() > limit:
            raise AapoError(f"{path} has over {limit:,} characters, the limit. Is it the right file?")
    return text.getvalue()


def _detect_encoding(sample: bytes, path: Path) -> str:
    """Return the encoding of a file that begins with `sample`, with a notice if it is a code page and not Unicode.

    Raise if the file is not text, or is UTF-8 with a few invalid bytes.
    """
    import chardet

    guess = chardet.detect(sample, max_bytes=_SAMPLE_BYTES, include_encodings=_ENCODINGS, compat_names=False)
    encoding = guess["encoding"]
    if encoding is None:
        raise AapoError(f"{path} is not a text file. Save it as JSONL, CSV, xlsx or Parquet, or set encoding.")
    if not encoding.startswith(("ascii", "utf")):
        _report_code_page(sample, encoding, path)
    return "utf-8" if encoding == "ascii" else encoding  # The file may go on in UTF-8 after the sample.


def _report_code_page(sample: bytes, encoding: str, path: Path) -> None:
    """Print a notice that the file is read as `encoding`, and quote its first line that is not UTF-8.

    Raise instead if at least half of the non-ASCII characters are valid UTF-8, since a code page would garble those.
    """
    text = sample.decode("utf-8", "replace")
    invalid = text.count("\ufffd")
    non_ascii = len(text) - len(text.encode("ascii", "ignore"))
    index = text.count("\n", 0, text.find("\ufffd"))
    place = f"{path}, line {index + 1},"
    if invalid <= non_ascii / 2:  # Any code page would garble the valid characters.
        raise AapoError(f"{place} is not UTF-8, though the rest is. Fix that line, or set encoding.")
    line = sample.split(b"\n")[index].decode(encoding, "replace").rstrip()
    notice(f"{place} is not UTF-8, so the file was read as {encoding}: {line[:80]!r}. If wrong, set encoding.")
