"""Writing files so that a kill at any moment leaves either the old content or the new."""

import json
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xxhash
from filelock import FileLock, Timeout

from aapo.errors import AapoError, check_format_version
from aapo.utils.paths import user_path

PARTIAL = ".partial"
_LOCK = ".lock"


def cache_home() -> Path:
    if "AAPO_CACHE" in os.environ:
        return user_path(os.environ["AAPO_CACHE"])
    return user_path(os.environ.get("XDG_CACHE_HOME", "~/.cache")) / "aapo"


def flush_to_disk(path: Path) -> None:
    if os.name == "nt":  # Windows cannot open a folder, nor flush through a read-only handle
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_atomically(path: Path, text: str, *, durable: bool = True) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")
        if durable:
            flush_to_disk(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def json_lines(rows: Iterable[dict[str, Any]]) -> str:
    return "".join(json.dumps(row, default=str) + "\n" for row in rows)


def append_rows(path: Path, rows: Iterable[dict[str, Any]]) -> None:
    with path.open("a", encoding="utf-8", newline="\n") as file:
        file.write(json_lines(rows))
        file.flush()
        os.fsync(file.fileno())


def read_rows(path: Path) -> list[dict[str, Any]]:
    """The rows of a log that we wrote, less a last line that a kill cut short."""
    if not path.exists():
        return []
    rows = []
    for number, line in enumerate(path.read_bytes().split(b"\n")[:-1], 1):
        try:
            rows.append(json.loads(line))
        except ValueError:
            raise AapoError(f"{path}, line {number}, is damaged. Delete that line and try again.") from None
    return rows


def digest(*parts: object) -> str:
    return xxhash.xxh3_128_hexdigest(json.dumps(parts, sort_keys=True, default=str).encode())


def digest_files(paths: Iterable[Path]) -> str:
    total = xxhash.xxh3_128()
    for path in paths:
        with path.open("rb") as file:
            while block := file.read(1 << 22):
                total.update(block)
    return total.hexdigest()


def derive_seed(*parts: object) -> int:
    """Random streams are named, not carried, so order, ranks and resuming cannot change them."""
    return int(digest(*parts)[:15], 16)


def check_folder(folder: Path, marker: str, version: int) -> None:
    """Refuse a folder that holds anything but our own kind of output."""
    if (folder / marker).is_file():
        try:
            found = json.loads((folder / marker).read_bytes())["format_version"]
        except (ValueError, KeyError, TypeError):
            pass
        else:
            check_format_version(found, version, folder)
            return
    if folder.is_file() or any(
        path.name not in (_LOCK, ".DS_Store", "lost+found") and not path.match(f"{marker}.*{PARTIAL}")
        for path in folder.glob("*")
    ):
        raise AapoError(
            f"{folder} already holds something that this command did not write. "
            "Set output_dir to a new or empty folder."
        )


@contextmanager
def claim_folder(folder: Path, marker: str, version: int) -> Iterator[None]:
    """Hold an output folder for this process alone. The system frees the lock if we are killed."""
    check_folder(folder, marker, version)
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise AapoError(f"Another process is writing to {folder}. Stop it, or change output_dir.") from None
    try:
        if not (folder / marker).exists():
            write_atomically(folder / marker, json.dumps({"format_version": version}))
        yield
    finally:
        lock.release()
