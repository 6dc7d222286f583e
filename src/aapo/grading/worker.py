"""The main loop of a grading process, which `pool.Worker` starts and talks to.

Each line of standard input is the JSON list [gold, answer, seconds], and is answered by one line of JSON.
"""

import json
import logging
import signal
import sys
import warnings
from collections.abc import Callable

_MEMORY_LIMIT = 1 << 30  # A worker may use this many bytes beyond what its imports took.

# A handler takes a gold and an answer, and returns a verdict or a score.
Handler = Callable[[str, str | None], bool | float]


def load_maths_handler() -> Handler:
    """Import SymPy, and return a function that says whether an answer equals a gold.

    Given None for the answer, the function says whether the gold parses.
    """
    from aapo.grading.compare.equivalence import are_equivalent, can_parse

    are_equivalent(r"\frac{x}{2}", "0.5x")  # The parser's start-up must not count against a verdict's time.
    return lambda gold, answer: bool(can_parse(gold) if answer is None else are_equivalent(gold, answer))


def serve(load_handler: Callable[[], Handler]) -> None:
    """Load the handler, report that the worker is ready, and answer requests until the input or the memory runs out.

    Each line of standard input is the JSON list [gold, answer, seconds]. The reply is the handler's result for the gold
    and the answer, as a line of JSON on standard output, or False if the handler raises any error but MemoryError. The
    process limits its own memory, ignores Ctrl-C, and is killed if a request overruns by about two seconds.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle.
    logging.disable()
    warnings.simplefilter("ignore")
    to_parent = sys.stdout
    sys.stdout = sys.stderr  # What a library prints must not be taken for a reply.
    handle = load_handler()
    _limit_memory()
    print(json.dumps("ready"), file=to_parent, flush=True)
    for line in sys.stdin:
        gold, answer, seconds = json.loads(line)
        _set_alarm(int(seconds) + 2)  # The parent enforces the limit. This ends a stuck worker whose parent was killed.
        try:
            result = handle(gold, answer)
        except MemoryError:
            return
        except Exception:  # SymPy raises all kinds of errors on nonsense.
            result = False
        _set_alarm(0)
        print(json.dumps(result), file=to_parent, flush=True)


def _set_alarm(seconds: int) -> None:
    """Have the system kill this process after `seconds`, where it can. Zero cancels the alarm."""
    if hasattr(signal, "alarm"):
        signal.alarm(seconds)


def _limit_memory() -> None:
    """On Linux, limit the address space to what is in use plus `_MEMORY_LIMIT`, unless the hard limit is lower."""
    if sys.platform == "linux":
        import resource

        import psutil

        limit = psutil.Process().memory_info().vms + _MEMORY_LIMIT
        hard_limit = resource.getrlimit(resource.RLIMIT_AS)[1]
        if hard_limit == resource.RLIM_INFINITY or limit < hard_limit:
            resource.setrlimit(resource.RLIMIT_AS, (limit, limit))


if __name__ == "__main__":
    serve(load_maths_handler)
