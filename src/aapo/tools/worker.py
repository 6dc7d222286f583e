"""Where a user's function runs."""

import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

_Job = tuple[Callable[[], Any], Future[Any]]


class ToolWorker:
    """Runs jobs in order, all on one thread, since objects such as an SQLite connection stay with theirs.

    The thread is a daemon, so a job that never ends holds up nothing else. Without `is_own_thread` it is the caller's.
    """

    def __init__(self, is_own_thread: bool) -> None:
        self._jobs: SimpleQueue[_Job | None] | None = None
        self.thread: threading.Thread | None = None
        if is_own_thread:
            self._jobs = SimpleQueue()
            self.thread = threading.Thread(target=_serve, args=[self._jobs], daemon=True, name="aapo-tool")
            self.thread.start()
            weakref.finalize(self, self._jobs.put, None)

    def submit(self, job: Callable[[], Any]) -> Future[Any]:
        outcome: Future[Any] = Future()
        if self._jobs is None:
            _run(job, outcome)
        else:
            self._jobs.put((job, outcome))
        return outcome


def _serve(jobs: SimpleQueue[_Job | None]) -> None:
    while job := jobs.get():
        _run(*job)
        del job  # it may hold the lane itself


def _run(job: Callable[[], Any], outcome: Future[Any]) -> None:
    try:
        outcome.set_result(job())
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt) and threading.current_thread() is threading.main_thread():
            raise
        outcome.set_exception(error if isinstance(error, Exception) else RuntimeError(f"it raised {error!r}"))
