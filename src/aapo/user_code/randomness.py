"""Seeding the global random generators, from which users' functions draw."""

import itertools
import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy
import torch

from aapo.utils.compute_lock import current_hold, raise_if_cancelled, while_waiting
from aapo.utils.storage import derive_seed

_one_call_at_a_time = threading.Lock()
_thread = threading.local()


def seed_user_code(seed: int) -> None:
    """Seed the global generators of Python, NumPy and torch, so that a user's function draws alike after a resume."""
    random.seed(seed)
    numpy.random.seed(seed % 2**32)
    torch.manual_seed(seed)


@contextmanager
def temporary_seed(seed: int) -> Iterator[None]:
    """Seed the global generators of Python, NumPy and torch's CPU inside the block, and restore their state after."""
    python_state = random.getstate()
    numpy_state = numpy.random.get_state()
    with torch.random.fork_rng(devices=[]):
        random.seed(seed)
        numpy.random.seed(seed % 2**32)
        torch.default_generator.manual_seed(seed)
        try:
            yield
        finally:
            random.setstate(python_state)
            numpy.random.set_state(numpy_state)


def seed_calls_of_thread(seed: int) -> None:
    """Set the seed from which `calling_user_code` derives one for each of this thread's calls."""
    _thread.seeds = (derive_seed(seed, number) for number in itertools.count())


@contextmanager
def calling_user_code() -> Iterator[None]:
    """Enclose a blocking call of the user's code, when several steps' rollouts are collected at once.

    Others may compute meanwhile, but such calls take turns, and each has its own seed. So the code need not be
    thread-safe, and what it draws does not depend on timing.
    """
    if not current_hold():
        yield
        return
    raise_if_cancelled()
    with while_waiting(), _one_call_at_a_time, temporary_seed(next(_thread.seeds)):
        yield
