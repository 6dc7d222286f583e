"""Comparisons of the first release, whose compare.json does not list the arms."""

import json
from contextlib import suppress
from pathlib import Path


def arms_in_results(root: Path) -> list[str]:
    """Return the arms' names from the comparison's results.json, or an empty list if it is missing or damaged."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return [str(arm) for arm in json.loads((root / "results.json").read_bytes())["arms"]]
    return []
