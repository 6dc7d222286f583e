"""Rewards for random models, which never solve anything."""

import os
import random
import signal
import time


def digits(completions, **_):
    return [sum(character.isdigit() for character in text) / 4 for text in completions]


def sparse(completions, **_):
    """Reward the digit 7, which is rare enough that many groups get only zeros."""
    return [float("7" in text) for text in completions]


def noisy(completions, **_):
    return [value + random.random() for value in digits(completions)]


def constant(completions, **_):
    return [0.35] * len(completions)


def first_row_only(completions, index, **_):
    """Reward digits on the first row of the data, and give 0 on all others."""
    return [value * (row == 0) for value, row in zip(digits(completions), index, strict=True)]


def troubled(completions, trainer_state, **_):
    """Reward digits. At step 3, make the last rank raise, exit, hang or get a signal, as the variable TROUBLE says."""
    is_last_rank = int(os.environ.get("RANK", "0")) == int(os.environ.get("WORLD_SIZE", "1")) - 1
    if trainer_state.global_step == 2 and is_last_rank:
        trouble = os.environ.get("TROUBLE", "")
        if trouble == "raise":
            raise ZeroDivisionError("no luck")
        if trouble == "exit":
            raise SystemExit(3)
        if trouble == "hang":
            time.sleep(120)
        if trouble.startswith("SIG"):
            os.kill(os.getpid(), getattr(signal, trouble))
    return digits(completions)
