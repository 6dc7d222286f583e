"""Calls that timed out but are still running, since Python cannot stop a thread."""

import threading
import time
from collections import defaultdict
from collections.abc import Collection, Iterable

import psutil

from aapo.utils.console import warn

# The name that was called, and the threads that may still be running the call.
Runaway = tuple[str, Collection[threading.Thread]]

_SAMPLE_SECONDS = 0.2
_BUSY_SECONDS = 0.025  # of processor time within that sample; a call that only waits uses none


class Runaways:
    def __init__(self) -> None:
        self._calls: list[Runaway] = []
        self._reported: set[str] = set()

    def add(self, calls: Iterable[Runaway]) -> None:
        self._calls += calls

    def report(self) -> None:
        """Warn, once for each tool, of those that use the processor."""
        self._calls = [
            (name, threads)
            for name, threads in self._calls
            if name not in self._reported and any(thread.is_alive() for thread in list(threads))
        ]
        if not self._calls:
            return
        before = _processor_seconds()
        time.sleep(_SAMPLE_SECONDS)
        after = _processor_seconds()
        used: dict[str, float] = defaultdict(float)
        for name, threads in self._calls:
            for thread in list(threads):
                if thread.native_id in before and thread.native_id in after:
                    used[name] += after[thread.native_id] - before[thread.native_id]
        for name in (name for name, seconds in used.items() if seconds >= _BUSY_SECONDS):
            self._reported.add(name)
            warn(
                f"a call of the tool '{name}' timed out but is still running and using the processor, which "
                "slows every later step. Python cannot stop it. Make the tool end by itself, or do its work in a "
                "subprocess with a time limit, and restart the run."
            )


def _processor_seconds() -> dict[int | None, float]:
    return {thread.id: thread.user_time + thread.system_time for thread in psutil.Process().threads()}
