"""Reads and writes study.csv, which has one row for each run of the study."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from aapo.utils.storage import write_atomically

Row = dict[str, Any]
START = "start"  # This arm is the untrained model.

_TEXT_COLUMNS = ["phase", "regime", "arm", "model"]
_SCORES = ["pass@1", "pass@8", "reward", "length", "steps", "compute"]
_COLUMNS = [*_TEXT_COLUMNS, "seed", "rate", *_SCORES, *(f"{name}_at_budget" for name in _SCORES)]
_COLUMNS += ["zero_advantage", "equal_groups", "unsteadiness", "loss_variance", "seconds"]


class Results:
    """The rows of a results file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        lines = path.read_text().splitlines() if path.exists() else []
        self.rows = [_as_stored(row) for row in csv.DictReader(lines)]

    def add(self, rows: Sequence[Row]) -> None:
        """Append the rows, and rewrite the file."""
        self.rows += [_as_stored(row) for row in rows]
        text = io.StringIO()
        writer = csv.DictWriter(text, _COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.rows)
        write_atomically(self.path, text.getvalue())

    def where(self, **wanted: object) -> list[Row]:
        """Return the rows that have all of these values."""
        return [row for row in self.rows if wanted.items() <= row.items()]

    def best_tuning_rows(self, regime: str, arm: str) -> list[Row]:
        """Return an arm's tuning runs at its best learning rate."""
        rows = self.where(phase="tuning", regime=regime, arm=arm)
        return [row for row in rows if row["rate"] == best_rate(rows)]

    def tuned_rate(self, regime: str, arm: str) -> float | None:
        """Return the best of the learning rates that an arm has tried so far, or None if it has tried none."""
        return next((row["rate"] for row in self.best_tuning_rows(regime, arm)), None)


def best_rate(rows: Sequence[Row]) -> float:
    """Return the learning rate with the highest mean pass@1. A tie goes to the one that was tried first."""
    rates = dict.fromkeys(row["rate"] for row in rows)
    return max(rates, key=lambda rate: fmean(row["pass@1"] for row in rows if row["rate"] == rate))


def _as_stored(row: Row) -> Row:
    """Round a row's numbers and drop its empty cells, so that reading it and saving it again changes no line."""
    return {
        name: value if name in _TEXT_COLUMNS else _round(float(value)) for name, value in row.items() if value != ""
    }


def _round(number: float) -> float:
    """Round to five significant digits, and return a whole number as an int."""
    rounded = float(f"{number:.5g}")
    return int(rounded) if rounded.is_integer() else rounded
