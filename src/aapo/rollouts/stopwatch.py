"""Timing the phases of a step."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """Adds up the seconds that a training step spends in each phase. The step begins when this is made."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(["sampling", "reference", "reward", "update"], 0.0)
        self._start = time.perf_counter()

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        """Add the time spent in the block to this phase, minus the time of any phases nested in it."""
        before = self._unclaimed()
        yield
        self.seconds[phase] += self._unclaimed() - before

    def metrics(self) -> dict[str, float]:
        """Return the seconds of each phase and of the whole step, under their names in metrics.jsonl."""
        phases = {"step": time.perf_counter() - self._start, **self.seconds}
        return {f"{phase}_seconds": round(seconds, 4) for phase, seconds in phases.items()}

    def _unclaimed(self) -> float:
        """Return the reading of `time.perf_counter`, minus all the seconds that have been added to phases."""
        return time.perf_counter() - sum(self.seconds.values())
