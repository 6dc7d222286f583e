"""The child process of `run_program`. It imports nothing of aapo, and never sees an expected output."""

import ctypes
import json
import math
import os
import resource
import signal
import sys
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

_NEW_USER, _NEW_PIDS, _NEW_NETWORK = 0x10000000, 0x20000000, 0x40000000
_SET_PARENT_DEATH_SIGNAL = 1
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


def isolate(seconds: int) -> None:
    """No network; and a process tree of its own, which ends with its first process."""
    signal.alarm(seconds)  # in case the evaluation itself is killed
    if sys.platform != "linux":
        return
    libc = ctypes.CDLL(None)
    if libc.unshare(_NEW_USER | _NEW_PIDS | _NEW_NETWORK) != 0 and libc.unshare(_NEW_PIDS | _NEW_NETWORK) != 0:
        return
    if child := os.fork():
        os._exit(int(os.waitpid(child, 0)[1] != 0))
    libc.prctl(_SET_PARENT_DEATH_SIGNAL, int(signal.SIGKILL))


def limit(job: dict[str, Any], seconds: int) -> None:
    limits = {
        resource.RLIMIT_AS: job["memory_bytes"],
        resource.RLIMIT_STACK: min(job["memory_bytes"] // 8, 256 << 20),
        resource.RLIMIT_FSIZE: job["file_bytes"],
        resource.RLIMIT_CPU: seconds,
        resource.RLIMIT_CORE: 0,
    }
    for kind, value in limits.items():
        with suppress(ValueError, OSError):  # the limit is already lower, or macOS has none of this kind
            resource.setrlimit(kind, (value, value))


def run_as_module(code: str, name: str, file: Path) -> dict[str, Any]:
    """multiprocessing finds a function by its module's name, and a process that it spawns runs the module's file."""
    source = f"{_PRELUDE}\nexec({code!a})\n"
    file.write_text(source)
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(file)
    exec(source, vars(module))
    return vars(module)


def main() -> None:
    job, file = json.loads(Path("job.json").read_text()), Path("solution.py").absolute()
    os.mkdir("work")
    os.chdir("work")
    seconds = math.ceil(job["seconds"]) + 1
    isolate(seconds)
    limit(job, seconds)
    os.environ.clear()  # Python sets a locale in it
    sys.setrecursionlimit(100_000)
    sys.set_int_max_str_digits(0)
    if not job["function"]:
        run_as_module(job["code"], "__main__", file)
        return
    sys.path.append(str(file.parent))
    arguments = [json.loads(line) for line in sys.stdin if line.strip()]
    with os.fdopen(os.dup(1), "w") as result:
        os.dup2(2, 1)  # what the solution prints is not its result
        scope = run_as_module(job["code"], file.stem, file)
        function = getattr(scope["Solution"](), job["function"]) if "Solution" in scope else scope[job["function"]]
        json.dump(function(*arguments), result)


if __name__ == "__main__":
    main()
