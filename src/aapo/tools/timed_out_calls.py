"""Warning of tool calls that timed out but are still running, since Python cannot stop a thread."""

import threading
import time
from collections import defaultdict
from collections.abc import Collection, Iterable

import psutil

from aapo.utils.console import warn

# This is a tool's name, and the threads that may still be running the call.
TimedOutCall = tuple[str, Collection[threading.Thread]]

_MEASURE_SECONDS = 0.2
# A tool is busy if it uses this much processor time during the measurement. A call that only waits uses none.
_BUSY_SECONDS = 0.025


class TimedOutCalls:
    """Keeps track of the calls that timed out, for as long as their threads live."""

    def __init__(self) -> None:
        self._calls: list[TimedOutCall] = []
        self._reported_tools: set[str] = set()

    def add(self, calls: Iterable[TimedOutCall]) -> None:
        self._calls += calls

    def report(self) -> None:
        """Warn, once for each tool, if its timed-out calls are still using the processor.

        Calls whose threads have ended are forgotten. If any are left to check, this sleeps briefly to measure them.
        """
        self._calls = [
            (name, threads)
            for name, threads in self._calls
            if name not in self._reported_tools and any(thread.is_alive() for thread in list(threads))
        ]
        if not self._calls:
            return
        for name, seconds in self._measure_cpu_seconds().items():
            if seconds >= _BUSY_SECONDS:
                self._reported_tools.add(name)
                warn(
                    f"a call of the tool '{name}' timed out but is still running and using the processor, which "
                    "slows every later step. Python cannot stop it. Make the tool end by itself, or do its work in a "
                    "subprocess with a time limit, and restart the run."
                )

    def _measure_cpu_seconds(self) -> dict[str, float]:
        """Sleep briefly, and return the processor time that each tool's timed-out calls used meanwhile."""
        before = _cpu_seconds_by_thread()
        time.sleep(_MEASURE_SECONDS)
        after = _cpu_seconds_by_thread()
        used: dict[str, float] = defaultdict(float)
        for name, threads in self._calls:
            for thread in list(threads):
                if thread.native_id in before and thread.native_id in after:
                    used[name] += after[thread.native_id] - before[thread.native_id]
        return used


def _cpu_seconds_by_thread() -> dict[int | None, float]:
    """Return the processor time that each thread of this process has used so far, by its native id."""
    return {thread.id: thread.user_time + thread.system_time for thread in psutil.Process().threads()}
