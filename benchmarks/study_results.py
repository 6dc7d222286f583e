"""The study's runs, a row each."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from aapo.utils.storage import write_atomically

Row = dict[str, Any]
START = "start"  # the untrained model, as an arm

_TEXT = ["phase", "regime", "arm", "model"]
_SCORES = ["pass@1", "pass@8", "reward", "length", "steps", "compute"]
_COLUMNS = [*_TEXT, "seed", "rate", *_SCORES, *(f"{name}_at_budget" for name in _SCORES)]
_COLUMNS += ["zero_advantage", "equal_groups", "unsteadiness", "loss_variance", "seconds"]


class Results:
    def __init__(self, path: Path) -> None:
        self.path, lines = path, path.read_text().splitlines() if path.exists() else []
        self.rows = [_as_stored(row) for row in csv.DictReader(lines)]

    def add(self, rows: Sequence[Row]) -> None:
        self.rows += map(_as_stored, rows)
        writer = csv.DictWriter(text := io.StringIO(), _COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.rows)
        write_atomically(self.path, text.getvalue())

    def where(self, **wanted: Any) -> list[Row]:
        return [row for row in self.rows if wanted.items() <= row.items()]

    def tuned(self, regime: str, arm: str) -> list[Row]:
        """The tuning runs at the arm's best rate."""
        rows = self.where(phase="tuning", regime=regime, arm=arm)
        return [row for row in rows if row["rate"] == best_rate(rows)]

    def rate(self, regime: str, arm: str) -> float | None:
        return next((row["rate"] for row in self.tuned(regime, arm)), None)


def best_rate(rows: Sequence[Row]) -> float:
    rates = sorted({row["rate"] for row in rows})
    return max(rates, key=lambda rate: fmean(row["pass@1"] for row in rows if row["rate"] == rate))


def _as_stored(row: Row) -> Row:
    """The same for a new row and for one that was read, so that saving again changes no line."""
    return {name: value if name in _TEXT else _short(float(value)) for name, value in row.items() if value != ""}


def _short(number: float) -> float:
    rounded = float(f"{number:.5g}")
    return int(rounded) if rounded.is_integer() else rounded
