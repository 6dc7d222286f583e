"""Writing files that survive a kill at any moment, hashing values and files, and locking an output folder."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import xxhash
from filelock import FileLock, Timeout

from aapo.errors import AapoError, check_format_version
from aapo.utils.paths import user_path

PARTIAL_SUFFIX = ".partial"  # The name of a file or folder ends in this until it is completely written.
_LOCK = ".lock"


def cache_home() -> Path:
    """Return aapo's cache folder: $AAPO_CACHE, or else aapo/ in the user's cache folder."""
    if "AAPO_CACHE" in os.environ:
        return user_path(os.environ["AAPO_CACHE"])
    return user_path(os.environ.get("XDG_CACHE_HOME", "~/.cache")) / "aapo"


def flush_to_disk(path: Path) -> None:
    """Wait until a file or a folder has been written to the disk itself."""
    if os.name == "nt":  # Windows cannot open a folder, nor flush through a read-only handle.
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_atomically(path: Path, text: str, *, durable: bool = True) -> None:
    """Write a text file, creating its folder if need be, so that a kill leaves either the old content or the new.

    With `durable`, the content is flushed to the disk first, so that the same holds after a power cut.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")
    try:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")
        if durable:
            flush_to_disk(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def to_jsonl(rows: Iterable[dict[str, Any]]) -> str:
    """Return the rows as the text of a JSONL file."""
    return "".join(json.dumps(row, default=str) + "\n" for row in rows)


def append_jsonl(path: Path, rows: Iterable[dict[str, Any]]) -> None:
    """Append rows to a JSONL file, and flush it to the disk."""
    with path.open("a", encoding="utf-8", newline="\n") as file:
        file.write(to_jsonl(rows))
        file.flush()
        os.fsync(file.fileno())


def read_jsonl(path: Path) -> list[dict[str, Any]]:
    """Return the rows of a JSONL log, or [] if the file is missing. Raise if a line is not JSON.

    A last line without a newline is ignored, since a kill may have cut it short.
    """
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
    """Return a hash of these values' JSON form, which is the same in every process and release."""
    return xxhash.xxh3_128_hexdigest(json.dumps(parts, sort_keys=True, default=str).encode())


def digest_files(paths: Iterable[Path]) -> str:
    """Return one hash of the content of these files, in this order. Their names do not count."""
    hasher = xxhash.xxh3_128()
    for path in paths:
        with path.open("rb") as file:
            hashlib.file_digest(file, lambda: hasher)
    return hasher.hexdigest()


def derive_seed(*parts: object) -> int:
    """Return a random seed that depends only on these values, such as the run's seed, a purpose and a step.

    No generator's state is carried along, so the order of work, the number of ranks and resuming change nothing.
    """
    return int(digest(*parts)[:15], 16)


def check_output_folder(folder: Path, marker: str, version: int) -> None:
    """Raise an error unless the folder is new, is empty, or has a marker file whose format this release can read.

    `marker` is the name of that JSON file, and `version` is the newest format version that can be read.
    """
    if (folder / marker).is_file():
        with suppress(ValueError, KeyError, TypeError):  # Such a marker is another program's file.
            check_format_version(json.loads((folder / marker).read_bytes())["format_version"], version, folder)
            return

    def is_harmless(path: Path) -> bool:
        return path.name in (_LOCK, ".DS_Store", "lost+found") or path.match(f"{marker}.*{PARTIAL_SUFFIX}")

    if folder.is_file() or not all(is_harmless(path) for path in folder.glob("*")):
        raise AapoError(
            f"{folder} already holds something that this command did not write. "
            "Set output_dir to a new or empty folder."
        )


@contextmanager
def lock_output_folder(folder: Path, marker: str, version: int) -> Iterator[None]:
    """Create an output folder if need be, and lock it for the block. A kill releases the lock.

    A new folder gets a file named `marker`, which records the format `version`. Raise if another process holds the
    lock, or if the folder is neither empty nor marked with a version up to this one.
    """
    check_output_folder(folder, marker, version)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        # `aapo status` takes the lock for an instant, to see whether it is free.
        held_lock = FileLock(folder / _LOCK).acquire(timeout=0.2)
    except Timeout:
        raise AapoError(f"Another process is writing to {folder}. Stop it, or change output_dir.") from None
    with held_lock:
        if not (folder / marker).exists():
            write_atomically(folder / marker, json.dumps({"format_version": version}))
        yield


def wait_until_unlocked(folder: Path) -> None:
    """Wait, with no time limit, until no process holds the lock of `lock_output_folder` on this folder."""
    with FileLock(folder / _LOCK):
        pass
