"""A comparison's folder: a run folder for each arm and seed, and compare.json, which lists the arms in order."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from aapo.runs.compat.comparison_arms import arms_in_results
from aapo.utils.storage import write_atomically

FORMAT_VERSION = 1
MARKER = "compare.json"


def arm_folder_name(arm: str) -> str:
    """Return the name of an arm's folder. "GRPO G=6" gives "grpo_g=6"."""
    return re.sub(r"[^\w=+.-]+", "_", arm.lower()).strip("._") or "arm"


def cell_folder(root: Path, arm: str, seed: int) -> Path:
    """Return the run folder of one arm with one seed."""
    return root / arm_folder_name(arm) / f"seed-{seed}"


def record_arms(root: Path, arms: Iterable[str]) -> None:
    """Write the arms' names to compare.json."""
    write_atomically(root / MARKER, json.dumps({"format_version": FORMAT_VERSION, "arms": list(arms)}))


def read_arms(root: Path) -> list[str]:
    """Return the arms' names with the control first, or an empty list if the folder is not a comparison's."""
    if not (root / MARKER).is_file():
        return []
    with suppress(OSError, ValueError, KeyError, TypeError):
        return [str(arm) for arm in json.loads((root / MARKER).read_bytes())["arms"]]
    return arms_in_results(root)
