"""The order in which a run meets its problems. A position is an index into that order, counted over all epochs."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy

from aapo.data.problems import Problem
from aapo.prompts.codec import PromptCodec
from aapo.utils.console import with_progress
from aapo.utils.storage import derive_seed

_ROWS_CHECKED_AT_ONCE = 256

# This takes the indices of some rows, and returns the problems of those that can be used.
RowCheck = Callable[[list[int]], dict[int, Problem]]


@dataclass(frozen=True)
class ScheduledPrompt:
    """The prompt at one position in the data order."""

    problem: Problem
    prompt_ids: list[int]
    position: int
    occurrence: int  # This counts earlier epochs and duplicates of the prompt, so each has new reference samples.
    first_occurrence: int  # This is what `occurrence` was for the same row in the first epoch.
    hint_ids: Sequence[int] = ()  # Every completion of the prompt begins with these tokens.

    @property
    def episode_seed(self) -> int:
        """The seed of its environments. It ignores the run's seed, so that all seeds share one reference cache."""
        return derive_seed("episode", self.problem.key, self.occurrence)


class Order(Protocol):
    """An endless sequence of a run's problems, epoch after epoch, which is read by position."""

    def prompt_at(self, position: int) -> ScheduledPrompt:
        """Return the problem at this position, with its prompt tokenised."""

    def problem_at(self, position: int) -> Problem:
        """Return the problem at this position, without the cost of tokenising it."""


class DataOrder:
    """Gives the problem at each position of a run, for a set whose rows have all been checked.

    With `shuffle`, each epoch has an order of its own. Copies of one prompt are numbered, so that their seeds differ.
    """

    def __init__(self, problems: Sequence[Problem], codec: PromptCodec, seed: int, shuffle: bool) -> None:
        self.problems, self.codec, self.seed, self.shuffle = problems, codec, seed, shuffle
        self._epoch, self._order = -1, numpy.arange(len(problems))
        # Copies of a prompt are numbered in the order of the file, so that their numbers do not depend on the seed.
        self._copies: Counter[str] = Counter()
        self._copy_numbers = []
        for problem in problems:
            self._copy_numbers.append(self._copies[str(problem.prompt)])
            self._copies[str(problem.prompt)] += 1

    def prompt_at(self, position: int) -> ScheduledPrompt:
        """Return the problem at this position, counted over all epochs, with its prompt tokenised."""
        index, epoch = self._index_at(position), position // len(self.problems)
        problem, copy = self.problems[index], self._copy_numbers[index]
        occurrence = epoch * self._copies[str(problem.prompt)] + copy
        return ScheduledPrompt(problem, next(self.codec.encode([problem.prompt])), position, occurrence, copy)

    def problem_at(self, position: int) -> Problem:
        """Return the problem at this position, counted over all epochs, without tokenising it."""
        return self.problems[self._index_at(position)]

    def _index_at(self, position: int) -> int:
        """Return the index of the problem at this position, shuffling anew when the epoch changes."""
        epoch, place = divmod(position, len(self.problems))
        if self.shuffle and epoch != self._epoch:
            self._epoch, self._order = epoch, _permutation(self.seed, epoch, len(self.problems))
        return self._order[place]


class _Entry(NamedTuple):
    problem: Problem
    occurrence: int
    first_occurrence: int


class LazyOrder:
    """The order of a large set. Its rows are checked as they come up, and those that fail take no position."""

    def __init__(self, size: int, check: RowCheck, codec: PromptCodec, seed: int, shuffle: bool) -> None:
        self._upcoming = self._checked_entries(size, check, seed, shuffle)
        self._entries: list[_Entry] = []
        self._codec = codec

    def prompt_at(self, position: int) -> ScheduledPrompt:
        """Return the problem at this position, counted over all epochs, with its prompt tokenised."""
        problem, occurrence, first_occurrence = self._entry_at(position)
        prompt_ids = next(self._codec.encode([problem.prompt]))
        return ScheduledPrompt(problem, prompt_ids, position, occurrence, first_occurrence)

    def problem_at(self, position: int) -> Problem:
        """Return the problem at this position, counted over all epochs, after checking any new rows up to it."""
        return self._entry_at(position).problem

    def _entry_at(self, position: int) -> _Entry:
        """Return the entry at this position, after checking any rows up to it that this process has not yet checked."""
        missing = max(0, position + 1 - len(self._entries))
        new = itertools.islice(self._upcoming, missing)
        is_slow = missing > _ROWS_CHECKED_AT_ONCE
        self._entries += with_progress(new, "Checking the rows already drawn", missing) if is_slow else new
        return self._entries[position]

    @staticmethod
    def _checked_entries(size: int, check: RowCheck, seed: int, shuffle: bool) -> Iterator[_Entry]:
        """Yield the usable rows, epoch after epoch. Each row is checked when the first epoch reaches it."""
        usable: dict[int, Problem] = {}
        occurrences: Counter[str] = Counter()
        first_occurrences: dict[int, int] = {}
        for epoch in itertools.count():
            order = _permutation(seed, epoch, size) if shuffle else numpy.arange(size)
            for start in range(0, size, _ROWS_CHECKED_AT_ONCE):
                indices = order[start : start + _ROWS_CHECKED_AT_ONCE].tolist()
                if epoch == 0:
                    usable |= check(indices)
                for index in (index for index in indices if index in usable):
                    prompt = str(usable[index].prompt)
                    first_occurrences.setdefault(index, occurrences[prompt])
                    yield _Entry(usable[index], occurrences[prompt], first_occurrences[index])
                    occurrences[prompt] += 1


class MixtureOrder:
    """Interleaves the orders of several sets, so that every stretch of it gives each set very nearly its share.

    A set that runs out begins its next epoch, whatever the others do.
    """

    def __init__(self, orders: Mapping[str, Order], shares: Mapping[str, float]) -> None:
        self._orders = orders
        self._shares = {name: share for name, share in shares.items() if share}
        self._drawn: Counter[str] = Counter()
        self._places: list[tuple[str, int]] = []  # Each position has a set's name, and a position in that set's order.

    def prompt_at(self, position: int) -> ScheduledPrompt:
        """Return the tokenised prompt of whichever set this position falls to. Its `position` is the mixture's."""
        name, inner_position = self._place_of(position)
        return replace(self._orders[name].prompt_at(inner_position), position=position)

    def problem_at(self, position: int) -> Problem:
        """Return the problem of whichever set this position in the mixture falls to, without tokenising it."""
        name, inner_position = self._place_of(position)
        return self._orders[name].problem_at(inner_position)

    def _place_of(self, position: int) -> tuple[str, int]:
        """Return the name of the set that this position draws from, and the position within that set's own order.

        Each position goes to the set that is furthest behind its share.
        """
        while len(self._places) <= position:
            total = len(self._places) + 1
            name = max(self._shares, key=lambda name: self._shares[name] * total - self._drawn[name])
            self._places.append((name, self._drawn[name]))
            self._drawn[name] += 1
        return self._places[position]


def _permutation(seed: int, epoch: int, size: int) -> numpy.ndarray:
    """Return the indices below `size` in the shuffled order that this seed gives this epoch."""
    return numpy.random.default_rng(derive_seed(seed, "order", epoch)).permutation(size)
