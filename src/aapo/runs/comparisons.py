"""A comparison's folder: a run folder for each arm and seed, and the arms' names in their order."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from aapo.utils.storage import write_atomically

FORMAT_VERSION = 1
MARKER = "compare.json"


def folder_name(arm: str) -> str:
    return re.sub(r"[^\w=+.-]+", "_", arm.lower()).strip("._") or "arm"


def cell_folder(root: Path, arm: str, seed: int) -> Path:
    return root / folder_name(arm) / f"seed-{seed}"


def record_arms(root: Path, arms: Iterable[str]) -> None:
    write_atomically(root / MARKER, json.dumps({"format_version": FORMAT_VERSION, "arms": list(arms)}))


def arms_in(root: Path) -> list[str]:
    """The control is first. The first release named them only in the results."""
    for name in (MARKER, "results.json") if (root / MARKER).is_file() else ():
        with suppress(OSError, ValueError, KeyError, TypeError):
            return list(map(str, json.loads((root / name).read_bytes())["arms"]))
    return []
