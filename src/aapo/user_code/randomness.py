"""Seeding the global random generators, from which users' functions draw."""

import itertools
import pickle
import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy
import torch

from aapo.utils.compute_lock import current_hold, raise_if_cancelled, while_waiting
from aapo.utils.storage import derive_seed

_one_call_at_a_time = threading.RLock()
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
def owning_generators(seed: int) -> Iterator[None]:
    """Seed the global generators for the block, and keep other threads' calls of the user's code from using them."""
    with _one_call_at_a_time, temporary_seed(seed):
        yield


@contextmanager
def calling_user_code() -> Iterator[None]:
    """Enclose a blocking call of the user's code, when several steps' rollouts are collected at once.

    Others may compute meanwhile, but such calls take turns, and each has its own seed. So what the code draws does not
    depend on timing.
    """
    if not current_hold():
        yield
        return
    raise_if_cancelled()
    with while_waiting(), owning_generators(next(_thread.seeds)):
        yield


class OverlappingCalls:
    """Encloses one function's calls as `calling_user_code` does, but lets them overlap if the first drew nothing."""

    def __init__(self) -> None:
        self._draws: bool | None = None
        self._first_call = threading.Lock()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        if not current_hold():
            yield
            return
        raise_if_cancelled()
        seed = next(_thread.seeds)
        with while_waiting():
            with self._first_call:
                if self._draws is None:
                    with owning_generators(seed):
                        before = _generator_states()
                        yield
                        self._draws = _generator_states() != before
                    return
            with owning_generators(seed) if self._draws else nullcontext():
                yield


def _generator_states() -> bytes:
    return pickle.dumps((random.getstate(), numpy.random.get_state(), torch.get_rng_state().numpy()))
