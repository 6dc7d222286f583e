"""The global random streams, from which users' functions draw."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy
import torch


def seed_user_code(seed: int) -> None:
    """So that a function that draws random numbers draws the same ones after a resume."""
    random.seed(seed)
    numpy.random.seed(seed % 2**32)
    torch.manual_seed(seed)


@contextmanager
def seeded_meanwhile(seed: int) -> Iterator[None]:
    """Afterwards the host's streams go on from where they were."""
    python, of_numpy = random.getstate(), numpy.random.get_state()
    with torch.random.fork_rng(devices=[]):
        random.seed(seed)
        numpy.random.seed(seed % 2**32)
        torch.default_generator.manual_seed(seed)
        try:
            yield
        finally:
            random.setstate(python)
            numpy.random.set_state(of_numpy)
