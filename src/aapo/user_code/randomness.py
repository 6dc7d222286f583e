"""Seeding the global random generators, from which users' functions draw."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy
import torch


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
