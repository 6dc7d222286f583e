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
    """Seed the global random generators of Python, NumPy and torch, so that a user's code repeats after a resume."""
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
    """Set this thread's base seed, from which `calling_user_code` and `OverlappingCalls` derive one for each call."""
    _thread.seeds = (derive_seed(seed, number) for number in itertools.count())


@contextmanager
def locked_and_seeded_rngs(seed: int) -> Iterator[None]:
    """Seed the global random generators for the block, as `temporary_seed` does, while holding a lock on them.

    Other threads that enter this or `calling_user_code` wait until the block ends.
    """
    with _one_call_at_a_time, temporary_seed(seed):
        yield


@contextmanager
def calling_user_code() -> Iterator[None]:
    """Wrap a blocking call of the user's code, so that the random numbers that it draws do not depend on timing.

    The compute lock is released during the block. Such blocks run one at a time, each with the global generators seeded
    afresh. This does nothing unless the thread holds the compute lock, which it does only under max_staleness.
    """
    if not current_hold():
        yield
        return
    raise_if_cancelled()
    with while_waiting(), locked_and_seeded_rngs(next(_thread.seeds)):
        yield


class OverlappingCalls:
    """Like `calling_user_code` for one function, but its calls may overlap if the first drew no random numbers."""

    def __init__(self) -> None:
        self._draws: bool | None = None
        self._first_call = threading.Lock()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """Wrap one call. The first runs alone, and shows whether later ones must be seeded and take turns."""
        if not current_hold():
            yield
            return
        raise_if_cancelled()
        seed = next(_thread.seeds)
        with while_waiting():
            with self._first_call:
                if self._draws is None:
                    with locked_and_seeded_rngs(seed):
                        before = _generator_states()
                        yield
                        self._draws = _generator_states() != before
                    return
            with locked_and_seeded_rngs(seed) if self._draws else nullcontext():
                yield


def _generator_states() -> bytes:
    """Return the states of the global random generators as bytes, which change when a number is drawn."""
    return pickle.dumps((random.getstate(), numpy.random.get_state(), torch.get_rng_state().numpy()))
