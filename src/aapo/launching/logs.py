"""Showing what a job's processes print on other hosts."""

import codecs
import sys
from pathlib import Path

from aapo.runs.launch_folder import LaunchFolder


def last_lines(log: Path, count: int = 3) -> str:
    """Return the last `count` lines of a log, for an error message, or "" if the file does not exist."""
    return "\n".join(log.read_text(errors="replace").splitlines()[-count:]) if log.exists() else ""


class LogFollower:
    """Copies what is added to the trainers' logs to this process's stdout and stderr."""

    def __init__(self, folder: LaunchFolder, hosts: int) -> None:
        paths = [folder.logs / f"host-{index}.{suffix}" for index in range(hosts) for suffix in ("err", "out")]
        self._offsets = {path: path.stat().st_size if path.exists() else 0 for path in paths}
        self._decoders = {path: codecs.getincrementaldecoder("utf-8")("replace") for path in paths}

    def show_new_text(self) -> None:
        for path, offset in self._offsets.items():
            if path.exists():
                with path.open("rb") as log:
                    log.seek(offset)
                    new = log.read()
                self._offsets[path] += len(new)
                stream = sys.stdout if path.suffix == ".out" else sys.stderr
                print(self._decoders[path].decode(new), end="", file=stream, flush=True)
