"""A pool of grading processes. They can be killed, so the time limit holds whichever thread asks for a verdict."""

import atexit
import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from aapo.errors import AapoError
from aapo.utils.cores import usable_cores

_START_SECONDS = 120
_MAX_WORKERS = 8
_MATHS_WORKER = "aapo.grading.worker"


class Worker:
    """A subprocess that runs `module`, and answers one request at a time. `aapo.grading.worker` has the protocol."""

    def __init__(self, module: str) -> None:
        # This starts a fresh interpreter, because multiprocessing would import the user's script again.
        search_path = [str(Path(__file__).parents[2]), *(path for path in sys.path if path)]
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(search_path), "OMP_NUM_THREADS": "1"},
            start_new_session=True,
        )
        self.timed_out = False
        if self._read_reply(_START_SECONDS) is None:
            raise AapoError(f"The grader did not start. Run 'python -m {module}' to see why, or reinstall aapo.")

    def request(self, gold: str, answer: str | None, seconds: float) -> object:
        """Send a gold and an answer to the worker, and return its verdict or score.

        Given None for the answer, the maths worker reports whether the gold parses. If the worker takes longer than
        `seconds` or dies, stop it and return None.
        """
        assert self.process.stdin
        with suppress(OSError):
            self.process.stdin.write(json.dumps([gold, answer, seconds]).encode() + b"\n")
            self.process.stdin.flush()
        return self._read_reply(seconds)

    def stop(self) -> None:
        self.process.kill()
        with suppress(OSError, ValueError):
            self.process.communicate()

    def _read_reply(self, seconds: float) -> object:
        """Read and decode the worker's next line of JSON.

        If the worker dies, or no line comes within `seconds`, stop it and return None.
        """
        assert self.process.stdout
        timer = threading.Timer(seconds, self._kill_on_timeout)
        timer.daemon = True
        timer.start()
        line = self.process.stdout.readline()
        timer.cancel()
        if line.endswith(b"\n"):
            return json.loads(line)
        self.stop()
        return None

    def _kill_on_timeout(self) -> None:
        self.timed_out = True
        self.process.kill()


class WorkerPool:
    """A pool of threads, each of which starts a worker process when it first needs one."""

    def __init__(self, size: int, module: str) -> None:
        self.module = module
        self._threads = ThreadPoolExecutor(size, thread_name_prefix="aapo-grader")
        self.workers: dict[int, Worker] = {}  # The keys are thread ids.

    def map(self, requests: Iterable[tuple[str, str | None]], seconds: float) -> list[Any]:
        """Return the worker's verdict or score for each (gold, answer), or None where time or memory ran out.

        Each request may take `seconds`. Given no answer, the maths worker reports whether the gold parses. A request on
        which the worker's handler raises gives False. An error in this process, such as a worker that does not start,
        or Ctrl-C cancels the requests that are still queued.
        """
        return list(self._threads.map(lambda request: self._run_request(request[0], request[1], seconds), requests))

    def close(self) -> None:
        """Kill the worker processes. A later request starts a new one."""
        for worker in list(self.workers.values()):
            worker.stop()

    def _run_request(self, gold: str, answer: str | None, seconds: float) -> object:
        """Send a gold and an answer to this thread's worker, which is started if need be, and return its result.

        Return None if it takes longer than `seconds` or runs out of memory. If the worker dies for another reason, the
        request is tried once more, and a second death gives None too.
        """
        thread = threading.get_ident()
        for _ in range(2):  # A worker that is killed from outside must not cost a verdict.
            worker = self.workers.get(thread)
            if worker is None or worker.process.poll() is not None:
                worker = self.workers[thread] = Worker(self.module)
            result = worker.request(gold, answer, seconds)
            # A worker that runs out of memory exits with 0.
            if result is not None or worker.timed_out or worker.process.returncode == 0:
                break
        return result


@cache
def shared_pool(module: str = _MATHS_WORKER) -> WorkerPool:
    """Return this process's pool of workers that run `module`, and create it on the first call."""
    pool = WorkerPool(min(usable_cores(), _MAX_WORKERS), module)
    atexit.register(pool.close)
    return pool


if hasattr(os, "register_at_fork"):  # A forked child has none of the pool's threads.
    os.register_at_fork(after_in_child=shared_pool.cache_clear)
