"""Judges that take a set time to answer: a server on loopback, and a reward function that sleeps."""

import os
import sys
import time
import zlib
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from workloads import dense_reward

SECONDS_VARIABLE = "JUDGE_SECONDS"


def slow_server(seconds: float) -> AbstractContextManager[Any]:
    """Return a context with a judge's server. Its score is a hash, so that every sample has a gradient."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from support.judge_server import serving

    def reply(case: dict[str, object]) -> str:
        time.sleep(seconds)
        return f"Score: {10 * zlib.crc32(ascii(case).encode()) / 2**32:.6f}"

    return serving(reply)


def slow_function(completion_ids: list[list[int]]) -> list[float]:
    time.sleep(float(os.environ[SECONDS_VARIABLE]))
    return dense_reward(completion_ids)
