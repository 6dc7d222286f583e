"""Worker processes that can be killed, so a verdict is bounded whichever thread asks."""

import atexit
import json
import os
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from aapo.errors import AapoError
from aapo.utils.cores import usable_cores

_START_SECONDS = 120
_MAX_WORKERS = 8
_MATHS = "aapo.grading.worker"


class Worker:
    def __init__(self, module: str) -> None:
        # A fresh interpreter: multiprocessing would import the user's script again.
        search_path = [str(Path(__file__).parents[2]), *filter(None, sys.path)]
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(search_path), "OMP_NUM_THREADS": "1"},
            start_new_session=True,
        )
        self.timed_out = False
        if self._reply(_START_SECONDS) is None:
            raise AapoError(f"The grader did not start. Run 'python -m {module}' to see why, or reinstall aapo.")

    def ask(self, gold: str, answer: str | None, seconds: float) -> Any:
        """The verdict, or None if the worker ran out of time or died."""
        assert self.process.stdin
        with suppress(OSError):
            self.process.stdin.write(json.dumps([gold, answer, seconds]).encode() + b"\n")
            self.process.stdin.flush()
        return self._reply(seconds)

    def stop(self) -> None:
        self.process.kill()
        with suppress(OSError, ValueError):
            self.process.communicate()

    def _reply(self, seconds: float) -> object:
        assert self.process.stdout
        timer = threading.Timer(seconds, self._expire)
        timer.daemon = True
        timer.start()
        line = self.process.stdout.readline()
        timer.cancel()
        if line.endswith(b"\n"):
            return json.loads(line)
        self.stop()
        return None

    def _expire(self) -> None:
        self.timed_out = True
        self.process.kill()


class Pool:
    def __init__(self, size: int, module: str = _MATHS) -> None:
        self.module = module
        self._threads = ThreadPoolExecutor(size, thread_name_prefix="aapo-grader")
        self.workers: dict[int, Worker] = {}

    def submit(self, gold: str, answer: str | None, seconds: float) -> Future[Any]:
        """With no answer, the question is whether the gold parses."""
        return self._threads.submit(self._ask, gold, answer, seconds)

    def close(self) -> None:
        for worker in list(self.workers.values()):
            worker.stop()

    def _ask(self, gold: str, answer: str | None, seconds: float) -> Any:
        thread = threading.get_ident()
        for _ in range(2):  # a worker killed from outside must not cost a verdict
            worker = self.workers.get(thread)
            if worker is None or worker.process.poll() is not None:
                worker = self.workers[thread] = Worker(self.module)
            verdict = worker.ask(gold, answer, seconds)
            if verdict is not None or worker.timed_out or worker.process.returncode == 0:
                break
        return verdict


@cache
def shared_pool(module: str = _MATHS) -> Pool:
    pool = Pool(min(usable_cores(), _MAX_WORKERS), module)
    atexit.register(pool.close)
    return pool


if hasattr(os, "register_at_fork"):  # a forked child has none of the pool's threads
    os.register_at_fork(after_in_child=shared_pool.cache_clear)
