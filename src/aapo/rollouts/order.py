"""The order in which a run meets its problems. A position in it is one number."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy

from aapo.data.problems import Problem
from aapo.prompts.codec import PromptCodec
from aapo.utils.console import with_progress
from aapo.utils.storage import derive_seed

_CHUNK = 256  # rows that are checked at once

# From the indices of some rows to the problems of those that can be used.
RowCheck = Callable[[list[int]], dict[int, Problem]]


@dataclass(frozen=True)
class ScheduledPrompt:
    problem: Problem
    prompt_ids: list[int]
    position: int
    number: int  # of the visit to this prompt, from 0
    first_number: int  # what `number` was in the first epoch

    @property
    def episode_seed(self) -> int:
        """The run's seed has no part in it, so that all seeds share one reference cache."""
        return derive_seed("episode", self.problem.number, self.number)


class Order(Protocol):
    def visits(self, start: int, count: int) -> list[ScheduledPrompt]: ...

    def problem_at(self, position: int) -> Problem: ...


class _Drawn(NamedTuple):
    problem: Problem
    number: int
    first_number: int


class DataOrder:
    def __init__(self, problems: Sequence[Problem], codec: PromptCodec, seed: int, shuffle: bool) -> None:
        self.problems, self.codec, self.seed, self.shuffle = problems, codec, seed, shuffle
        self._epoch, self._order = -1, numpy.arange(len(problems))
        # Each copy of a repeated prompt is a visit of its own, whatever the seed.
        self._copies: Counter[str] = Counter()
        self._copy_number = []
        for problem in problems:
            self._copy_number.append(self._copies[str(problem.prompt)])
            self._copies[str(problem.prompt)] += 1

    def visits(self, start: int, count: int) -> list[ScheduledPrompt]:
        found = []
        for position in range(start, start + count):
            problem, copy = self.problem_at(position), self._copy_number[self._index_at(position)]
            number = position // len(self.problems) * self._copies[str(problem.prompt)] + copy
            found.append(ScheduledPrompt(problem, next(self.codec.encode([problem.prompt])), position, number, copy))
        return found

    def problem_at(self, position: int) -> Problem:
        return self.problems[self._index_at(position)]

    def _index_at(self, position: int) -> int:
        epoch, place = divmod(position, len(self.problems))
        if self.shuffle and epoch != self._epoch:
            self._epoch, self._order = epoch, _permutation(self.seed, epoch, len(self.problems))
        return self._order[place]


class LazyOrder:
    """The order of a large set. Its rows are checked as they come up, and those that fail take no position."""

    def __init__(self, size: int, check: RowCheck, codec: PromptCodec, seed: int, shuffle: bool) -> None:
        self._upcoming = self._walk(size, check, seed, shuffle)
        self._drawn: list[_Drawn] = []
        self._codec = codec

    def visits(self, start: int, count: int) -> list[ScheduledPrompt]:
        self._draw_up_to(start + count)
        return [
            ScheduledPrompt(problem, next(self._codec.encode([problem.prompt])), position, number, first_number)
            for position, (problem, number, first_number) in enumerate(self._drawn[start : start + count], start)
        ]

    def problem_at(self, position: int) -> Problem:
        self._draw_up_to(position + 1)
        return self._drawn[position].problem

    def _draw_up_to(self, end: int) -> None:
        missing = max(0, end - len(self._drawn))
        new = itertools.islice(self._upcoming, missing)
        self._drawn += with_progress(new, "Checking the rows already drawn", missing) if missing > _CHUNK else new

    @staticmethod
    def _walk(size: int, check: RowCheck, seed: int, shuffle: bool) -> Iterator[_Drawn]:
        problems: dict[int, Problem] = {}  # by index, once they have passed
        visits: Counter[str] = Counter()
        first_numbers: dict[int, int] = {}
        for epoch in itertools.count():
            order = _permutation(seed, epoch, size) if shuffle else numpy.arange(size)
            for start in range(0, size, _CHUNK):
                indices = order[start : start + _CHUNK].tolist()
                if epoch == 0:
                    problems |= check(indices)
                for index in filter(problems.__contains__, indices):
                    prompt = str(problems[index].prompt)
                    yield _Drawn(problems[index], visits[prompt], first_numbers.setdefault(index, visits[prompt]))
                    visits[prompt] += 1


def _permutation(seed: int, epoch: int, size: int) -> numpy.ndarray:
    return numpy.random.default_rng(derive_seed(seed, "order", epoch)).permutation(size)
