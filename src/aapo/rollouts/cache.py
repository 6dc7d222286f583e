"""The reference cache: the starting model's completions, kept as token ids.

An entry is one small file, named by a hash of all that decides its content, and put in place by a
rename. So runs share a cache without locks, also on a network file system.
"""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from aapo.utils.console import notice
from aapo.utils.paths import user_path
from aapo.utils.storage import PARTIAL_SUFFIX, cache_home, digest, write_atomically

FORMAT_VERSION = 1
_ENTRY = re.compile(rf"[0-9a-f]{{32}}\.json(\.[0-9a-f]{{8}}{re.escape(PARTIAL_SUFFIX)})?")


def cache_folder(setting: str | None) -> Path | None:
    """Return the folder that the `reference_cache` setting names, or None if the cache is off."""
    if setting is None:
        return None
    return cache_home() / "reference" if setting == "auto" else user_path(setting).absolute()


class ReferenceCache:
    """A folder with one file for each key, which holds the token ids of the reference model's completions."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.has_failed = False

    def read(self, key: str) -> list[list[int]]:
        """Return the token ids of the stored completions. A missing or damaged entry has none."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            entry = json.loads(self._path(key).read_bytes())
            if entry["format_version"] == FORMAT_VERSION and entry["checksum"] == digest(key, entry["completions"]):
                return entry["completions"]
        return []

    def write(self, key: str, completions: Sequence[Sequence[int]]) -> bool:
        """Store the completions unless the entry already has as many, and return False if it cannot be written.

        A failure raises no error. It sets `has_failed`, and the first one prints a notice.
        """
        if len(self.read(key)) >= len(completions):  # Another run has stored them already.
            return True
        entry = {
            "format_version": FORMAT_VERSION,
            "checksum": digest(key, completions),
            "completions": completions,
        }
        try:
            write_atomically(self._path(key), json.dumps(entry, separators=(",", ":")), durable=False)
        except OSError as error:
            if not self.has_failed:
                notice(f"The reference cache {self.folder} cannot be written ({error.strerror}).")
            self.has_failed = True
            return False
        return True

    def remove(self, key: str) -> None:
        """Delete the key's entry. Do nothing if it is missing or cannot be deleted."""
        with suppress(OSError):
            self._path(key).unlink()

    def size(self) -> tuple[int, int]:
        """Return the number of entries, and their size in bytes."""
        sizes = [path.stat().st_size for path in self._files() if path.suffix == ".json"]
        return len(sizes), sum(sizes)

    def clear(self) -> None:
        """Delete every entry. Other files are left, in case the folder holds anything else."""
        for path in list(self._files()):
            path.unlink(missing_ok=True)

    def _path(self, key: str) -> Path:
        return self.folder / key[:2] / f"{key}.json"

    def _files(self) -> Iterator[Path]:
        """Yield the files of the entries, including any that were never finished."""
        paths = self.folder.glob("[0-9a-f][0-9a-f]/*")
        return (path for path in paths if _ENTRY.fullmatch(path.name) and path.name[:2] == path.parent.name)
