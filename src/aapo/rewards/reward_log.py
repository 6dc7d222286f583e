"""`log_metric` and `log_extra`, the two functions that TRL gives a reward function to log with."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import Any, SupportsFloat

from aapo.rewards.external import RewardResult
from aapo.user_code.fingerprint import plain_value


class RewardLog:
    """Collects what a reward function logs during one call."""

    def __init__(self) -> None:
        self._metrics: dict[str, list[float]] = defaultdict(list)
        self._columns: dict[str, list[Any]] = defaultdict(list)

    def log_metric(self, name: str, value: SupportsFloat) -> None:
        """Log a number, unless it is NaN or infinite. A step's metrics hold the mean of those under this name."""
        try:
            number = float(value)
        except (TypeError, ValueError):
            raise TypeError(f"log_metric takes one number for '{name}', not {value!r:.40}") from None
        if math.isfinite(number):
            self._metrics[str(name)].append(number)

    def log_extra(self, column: str, values: Iterable[object]) -> None:
        """Log a value for each completion, which goes to its row in the run's rollouts."""
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise TypeError(f"log_extra takes a list with a value for each completion, not {values!r:.40}")
        self._columns[str(column)] += map(as_json_value, values)

    def attach_to(self, values: Sequence[float]) -> list[RewardResult]:
        """Return a `RewardResult` for each reward value, with the mean of each metric and its own logged extras.

        Raise `ValueError` if a logged column does not have one item for each value.
        """
        for name, column in self._columns.items():
            if len(column) != len(values):
                raise ValueError(f"log_extra got {len(column)} values of '{name}' for {len(values)} completions")
        metrics = {name: fmean(logged) for name, logged in self._metrics.items()}
        return [
            RewardResult(value, metrics, {name: column[index] for name, column in self._columns.items()})
            for index, value in enumerate(values)
        ]


def as_json_value(value: object) -> Any:
    """Return a copy that strict JSON can hold. NaN and the infinities become None, and unknown objects become text."""
    try:
        return json.loads(json.dumps(value, default=plain_value), parse_constant=lambda _: None)
    except (TypeError, ValueError):  # A dictionary has keys that are not text, or the value contains itself.
        return str(value)
