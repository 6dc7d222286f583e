"""A grading process: reads [gold, answer, seconds] lines, and answers each with a line."""

import json
import logging
import signal
import sys
import warnings
from collections.abc import Callable
from typing import Any

MEMORY_LIMIT = 1 << 30

Decide = Callable[[str, Any], bool | float]


def maths() -> Decide:
    from aapo.grading.compare.equivalence import can_parse, equivalent

    equivalent(r"\frac{x}{2}", "0.5x")  # the parser's start-up must not count against a verdict
    return lambda gold, answer: bool(can_parse(gold) if answer is None else equivalent(gold, answer))


def serve(prepare: Callable[[], Decide]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    logging.disable()
    warnings.simplefilter("ignore")
    replies, sys.stdout = sys.stdout, sys.stderr
    decide = prepare()
    _limit_memory()
    print(json.dumps("ready"), file=replies, flush=True)
    for line in sys.stdin:
        gold, answer, seconds = json.loads(line)
        _die_after(int(seconds) + 2)
        try:
            verdict = decide(gold, answer)
        except MemoryError:
            return
        except Exception:  # SymPy raises all kinds of things on nonsense
            verdict = False
        _die_after(0)
        print(json.dumps(verdict), file=replies, flush=True)


def _die_after(seconds: int) -> None:
    """The parent enforces the time limit. This ends a stuck worker whose parent was killed."""
    if hasattr(signal, "alarm"):
        signal.alarm(seconds)


def _limit_memory() -> None:
    if sys.platform == "linux":
        import resource

        import psutil

        limit = psutil.Process().memory_info().vms + MEMORY_LIMIT
        hard = resource.getrlimit(resource.RLIMIT_AS)[1]
        if hard == resource.RLIM_INFINITY or limit < hard:
            resource.setrlimit(resource.RLIMIT_AS, (limit, limit))


if __name__ == "__main__":
    serve(maths)
