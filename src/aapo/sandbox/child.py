"""The program that `run_program` starts. It imports nothing of aapo, and never sees an expected output.

Its source is passed on the command line, so it also runs in a container that shares no file with this machine. Its
input is the length of a job, the job as JSON, and then the input of the job's code.
"""

from __future__ import annotations

import json
import math
import os
import resource
import signal
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

LENGTH_DIGITS = 12
# The job's code cannot choose the exit code. A code besides these two and 0 means that the sandbox failed.
FAILED, TIMED_OUT = 101, 102

_CLONE_NEWUSER, _CLONE_NEWPID, _CLONE_NEWNET = 0x10000000, 0x20000000, 0x40000000
_PR_SET_PDEATHSIG = 1
# LeetCode's starter code, and solutions to it, use these without importing them.
_PRELUDE = """
import bisect, collections, functools, heapq, itertools, math, operator, random, re, string, sys
from bisect import *
from collections import *
from copy import deepcopy
from functools import *
from heapq import *
from itertools import *
from math import *
from string import ascii_letters, ascii_lowercase, ascii_uppercase, digits
from typing import *
from collections import Counter, OrderedDict
from builtins import pow
"""


def read_exactly(size: int) -> bytes:
    """Read `size` bytes from standard input, or fewer if it ends. Nothing is buffered, so the job gets the rest."""
    data = b""
    while len(data) < size and (more := os.read(0, size - len(data))):
        data += more
    return data


def fork_in_namespaces() -> int:
    """Fork, and return what `os.fork` does. The child is killed if this process dies.

    Where Linux allows namespaces, the child has no network, and its own children end when it does.
    """
    import ctypes

    libc = ctypes.CDLL(None)
    namespaces = _CLONE_NEWPID | _CLONE_NEWNET
    if libc.unshare(_CLONE_NEWUSER | namespaces) != 0:
        libc.unshare(namespaces)
    child = os.fork()
    if not child:
        libc.prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    return child


def supervise(child: int, seconds: float) -> NoReturn:
    """Wait for the child process, kill it after `seconds`, and exit with 0, `FAILED` or `TIMED_OUT`."""
    timeouts = []

    def end_child(*_: object) -> None:
        timeouts.append(True)
        with suppress(ProcessLookupError):
            os.kill(child, signal.SIGKILL)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGALRM, end_child)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    _, status = os.waitpid(child, 0)
    os._exit(TIMED_OUT if timeouts else FAILED if status else 0)


def set_resource_limits(job: dict[str, Any]) -> None:
    """Limit this process's memory, stack, file size and processor time, and turn off core dumps."""
    limits = {
        resource.RLIMIT_AS: job["memory_bytes"],
        resource.RLIMIT_STACK: min(job["memory_bytes"] // 8, 256 << 20),
        resource.RLIMIT_FSIZE: job["file_bytes"],
        resource.RLIMIT_CPU: math.ceil(job["seconds"]) + 1,
        resource.RLIMIT_CORE: 0,
    }
    for kind, value in limits.items():
        with suppress(ValueError, OSError):  # The limit is already lower, or macOS has none of this kind.
            resource.setrlimit(kind, (value, value))


def run_as_module(code: str, name: str, file: Path) -> dict[str, Any]:
    """Write the code to `file`, run it as the module `name`, and return the module's globals.

    The imports of `_PRELUDE` run first. multiprocessing needs both the name and the file: it finds a function by its
    module's name, and a process that it spawns runs the file.
    """
    source = f"{_PRELUDE}\nexec({code!a})\n"
    file.write_text(source)
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(file)
    exec(source, vars(module))
    return vars(module)


def main() -> None:
    """Read a job from standard input, and run its code in a forked process under the job's limits.

    The code runs as a script unless the job names a function, which is then called, and its result printed as JSON.
    """
    job = json.loads(read_exactly(int(read_exactly(LENGTH_DIGITS))))
    file = Path(tempfile.mkdtemp(), "solution.py")
    (file.parent / "work").mkdir()
    os.chdir(file.parent / "work")
    child = fork_in_namespaces() if job["needs_namespaces"] else os.fork()
    if child:
        supervise(child, job["seconds"])
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # Only this program's own errors are read.
    set_resource_limits(job)
    os.environ.clear()
    sys.path[:] = filter(None, sys.path)  # A file that the code writes must not take the place of a library.
    sys.setrecursionlimit(100_000)
    with suppress(AttributeError):  # An old Python in a container has no such limit.
        sys.set_int_max_str_digits(0)
    if not job["function"]:
        run_as_module(job["code"], "__main__", file)
        return
    sys.path.append(str(file.parent))
    arguments = [json.loads(line) for line in sys.stdin if line.strip()]
    with os.fdopen(os.dup(1), "w") as result:
        os.dup2(2, 1)  # What the solution prints is not its result.
        scope = run_as_module(job["code"], file.stem, file)
        function = getattr(scope["Solution"](), job["function"]) if "Solution" in scope else scope[job["function"]]
        json.dump(function(*arguments), result)


if __name__ == "__main__":
    main()
