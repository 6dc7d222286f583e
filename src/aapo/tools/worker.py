"""The thread on which a user's tools and environment run."""

import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

_Job = tuple[Callable[[], Any], Future[Any]]


class ToolWorker:
    """Runs functions in order, all on one thread, since objects such as an SQLite connection are bound to theirs.

    The thread is a daemon, so a function that never returns holds up nothing else. Without `use_thread`, functions run
    at once on the caller's thread.
    """

    def __init__(self, use_thread: bool) -> None:
        self._jobs: SimpleQueue[_Job | None] | None = None
        self.thread: threading.Thread | None = None
        if use_thread:
            self._jobs = SimpleQueue()
            self.thread = threading.Thread(target=_run_jobs, args=[self._jobs], daemon=True, name="aapo-tool")
            self.thread.start()
            weakref.finalize(self, self._jobs.put, None)  # This ends the thread when the worker is garbage-collected.

    def submit(self, function: Callable[[], Any]) -> Future[Any]:
        """Run the function after those already submitted, and return a future for its result."""
        future: Future[Any] = Future()
        if self._jobs is None:
            _run_job(function, future)
        else:
            self._jobs.put((function, future))
        return future


def _run_jobs(jobs: SimpleQueue[_Job | None]) -> None:
    """Run the queue's jobs in order until it gives None."""
    while job := jobs.get():
        _run_job(*job)
        del job  # It may refer to the worker, which could then never be garbage-collected.


def _run_job(function: Callable[[], Any], future: Future[Any]) -> None:
    """Call the function, and store its result or exception in the future. Only a real Ctrl-C propagates."""
    try:
        future.set_result(function())
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt) and threading.current_thread() is threading.main_thread():
            raise
        future.set_exception(error if isinstance(error, Exception) else RuntimeError(f"it raised {error!r}"))
