"""Stops torch's threads from spinning while other processes need the cores.

Between operations, OpenMP's threads spin for milliseconds. That is fastest on an idle machine, but on a busy one they
spend their time slices waiting for each other. GNU OpenMP reads its settings only once, but it stops spinning whenever
it has more threads than cores. So while this process has to wait for a core, we give OpenMP some extra, idle threads.
"""

import ctypes
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_CHECK_SECONDS = 0.1
# The machine counts as busy or calm by the fraction of its time that the working thread spends waiting for a core.
_BUSY, _CALM = 0.2, 0.02
_CALM_CHECKS = 5
_OMP_PAUSE_SOFT = 1


@contextmanager
def yielding_when_busy() -> Iterator[None]:
    """Inside this context, stop torch's OpenMP threads from spinning whenever the machine's cores are busy.

    A background thread watches how long the calling thread waits for a core. This changes no result. It does nothing
    without Linux and GNU OpenMP, or if the user has set OMP_WAIT_POLICY or GOMP_SPINCOUNT.
    """
    schedstat = Path(f"/proc/self/task/{threading.get_native_id()}/schedstat")
    start_idle_threads = _make_idle_thread_starter()
    is_tuned_by_user = "OMP_WAIT_POLICY" in os.environ or "GOMP_SPINCOUNT" in os.environ
    done = threading.Event()
    if start_idle_threads and schedstat.exists() and not is_tuned_by_user:
        fractions = _waiting_fractions(schedstat, done)
        _start_thread(lambda: _watch(fractions, start_idle_threads))
    try:
        yield
    finally:
        done.set()


def end_openmp_threads() -> None:
    """Shut down the calling thread's pool of OpenMP threads. Call this before another thread takes over computing.

    GNU OpenMP stops spinning when it has more threads than cores, so an unused pool would slow the other thread down.
    """
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD).omp_pause_resource_all(_OMP_PAUSE_SOFT)


def _make_idle_thread_starter() -> Callable[[], None] | None:
    """Return a function that starts idle OpenMP threads, or None if torch does not run several GNU OpenMP threads.

    The idle threads last as long as the thread that called that function.
    """
    with suppress(OSError, AttributeError):
        openmp = ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD)
        working = openmp.omp_get_max_threads()
        if working > 1:
            spare_cores = len(os.sched_getaffinity(0)) - working
            team_size = max(2, spare_cores + 2)  # OpenMP does not count a team's first thread.
            return lambda: openmp.GOMP_parallel(openmp.omp_get_thread_num, None, team_size, 0)
    return None


def _waiting_fractions(schedstat: Path, done: threading.Event) -> Iterator[float]:
    """Yield, at regular intervals until `done` is set, the fraction of the interval that a thread waited for a core.

    `schedstat` is that thread's file in /proc.
    """

    def read_waited_seconds() -> float:
        return int(schedstat.read_text().split()[1]) / 1e9

    with suppress(OSError, ValueError, IndexError):
        waited_before, then = read_waited_seconds(), time.monotonic()
        while not done.wait(_CHECK_SECONDS):
            waited, now = read_waited_seconds(), time.monotonic()
            yield (waited - waited_before) / (now - then)
            waited_before, then = waited, now


def _watch(fractions: Iterator[float], start_idle_threads: Callable[[], None]) -> None:
    """Start idle OpenMP threads each time that the machine gets busy, and end them once it has been calm for a while.

    `fractions` yields the share of its time that the working thread waits for a core. This runs until it is exhausted.
    """

    def keep_idle_threads_until_calm() -> None:
        start_idle_threads()
        calm_checks = 0
        for fraction in fractions:
            calm_checks = calm_checks + 1 if fraction < _CALM else 0
            if calm_checks == _CALM_CHECKS:
                return

    for fraction in fractions:
        if fraction > _BUSY:
            _start_thread(keep_idle_threads_until_calm).join()


def _start_thread(target: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=target, daemon=True, name="aapo-contention")
    thread.start()
    return thread
