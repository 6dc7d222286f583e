"""The script that `run_program` starts. It imports nothing of aapo, and never sees an expected output."""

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


def isolate(seconds: int) -> None:
    """End this process after `seconds` and, where Linux allows it, move into new network and process namespaces.

    The code then has no network, and every process that it starts ends when it does.
    """
    signal.alarm(seconds)  # The parent's time limit is gone if the parent itself is killed.
    if sys.platform != "linux":
        return
    libc = ctypes.CDLL(None)
    namespaces = _CLONE_NEWPID | _CLONE_NEWNET
    if libc.unshare(_CLONE_NEWUSER | namespaces) != 0 and libc.unshare(namespaces) != 0:
        return
    # Only a child enters the new process namespace, so this process just waits for one.
    if child := os.fork():
        _, status = os.waitpid(child, 0)
        os._exit(1 if status else 0)
    libc.prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))


def set_resource_limits(job: dict[str, Any], seconds: int) -> None:
    """Limit this process's memory, stack, file size and processor time, and turn off core dumps."""
    limits = {
        resource.RLIMIT_AS: job["memory_bytes"],
        resource.RLIMIT_STACK: min(job["memory_bytes"] // 8, 256 << 20),
        resource.RLIMIT_FSIZE: job["file_bytes"],
        resource.RLIMIT_CPU: seconds,
        resource.RLIMIT_CORE: 0,
    }
    for kind, value in limits.items():
        with suppress(ValueError, OSError):  # The limit is already lower, or macOS has none of this kind.
            resource.setrlimit(kind, (value, value))


def run_as_module(code: str, name: str, file: Path) -> dict[str, Any]:
    """Run the code as the module `name`, saved in `file`, and return the module's globals.

    multiprocessing needs both: it finds a function by its module's name, and a process that it spawns runs the file.
    """
    source = f"{_PRELUDE}\nexec({code!a})\n"
    file.write_text(source)
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(file)
    exec(source, vars(module))
    return vars(module)


def main() -> None:
    """Run the code in job.json as a script or, if the job names a function, call that and print its result as JSON."""
    job = json.loads(Path("job.json").read_text())
    file = Path("solution.py").absolute()
    os.mkdir("work")
    os.chdir("work")
    seconds = math.ceil(job["seconds"]) + 1
    isolate(seconds)
    set_resource_limits(job, seconds)
    os.environ.clear()  # Python has set a locale in it.
    sys.setrecursionlimit(100_000)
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
