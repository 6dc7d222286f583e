"""The paper's three rewards, and DAPO's length penalty. Lengths count tokens."""

import math

NAMES = ("accuracy", "format", "cosine")
NEED_A_VERDICT = ("accuracy", "cosine")


def format_reward(completion: str) -> float:
    """<think> is not asked for, since the chat template may have written it."""
    return float(completion.count("\n</think>\n") == 1)


def cosine_reward(length: int, limit: int, shortest: float, longest: float) -> float:
    """Equation 10: from `shortest` at length 0 to `longest` at the limit."""
    closeness = (1 + math.cos(math.pi * min(length / limit, 1))) / 2
    return longest + (shortest - longest) * closeness


def overlong_penalty(length: int, limit: int, buffer: int, factor: float) -> float:
    return min(0.0, -factor * (length - (limit - buffer)) / buffer)
