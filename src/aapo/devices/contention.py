"""Keeping torch's threads from spinning while other processes want the cores.

Between operations OpenMP's threads spin for milliseconds, which is fastest on an idle machine. On a busy one they spend
their share of it waiting for each other. GNU OpenMP reads its settings once, but it stops spinning whenever it has more
threads than cores. So while this process has to queue for a core, it is given a team of threads that only sleep.
"""

import ctypes
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_CHECK_SECONDS = 0.1
_BUSY, _CALM = 0.2, 0.02  # shares of the time that the working thread has spent in the queue
_CALM_CHECKS = 5


@contextmanager
def yielding_when_busy() -> Iterator[None]:
    """For the calling thread. The number of working threads stays as it is, and so do all results."""
    statistics = Path(f"/proc/self/task/{threading.get_native_id()}/schedstat")
    start_team, done = _team_starter(), threading.Event()
    if start_team and statistics.exists() and not {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT"} & os.environ.keys():
        shares = _queueing_shares(statistics, done)
        threading.Thread(target=_watch, args=[shares, start_team], daemon=True, name="aapo-contention").start()
    try:
        yield
    finally:
        done.set()


def _team_starter() -> Callable[[], None] | None:
    """Its team lasts as long as the thread that calls it."""
    with suppress(OSError, AttributeError):
        openmp = ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD)
        if (working := openmp.omp_get_max_threads()) > 1:
            threads = max(2, len(os.sched_getaffinity(0)) - working + 2)  # its first is not counted
            return lambda: openmp.GOMP_parallel(openmp.omp_get_thread_num, None, threads, 0)
    return None


def _queueing_shares(statistics: Path, done: threading.Event) -> Iterator[float]:
    def read() -> tuple[float, float]:
        return int(statistics.read_text().split()[1]) / 1e9, time.monotonic()

    with suppress(OSError, ValueError, IndexError):
        queued, then = read()
        while not done.wait(_CHECK_SECONDS):
            before, (queued, then) = (queued, then), read()
            yield (queued - before[0]) / (then - before[1])


def _watch(shares: Iterator[float], start_team: Callable[[], None]) -> None:
    def sit_out() -> None:
        start_team()
        calm = 0
        for share in shares:
            if (calm := calm + 1 if share < _CALM else 0) == _CALM_CHECKS:
                return

    for share in shares:
        if share > _BUSY:
            (spell := threading.Thread(target=sit_out, daemon=True, name="aapo-contention")).start()
            spell.join()
