"""Which pages of the sampler's cache are in use. A prompt's pages are held by all its rows."""

from collections import Counter
from collections.abc import Iterable

SCRATCH = 0  # the page that padding writes to


class Pages:
    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.extent = SCRATCH + 1  # pages from here on have never been used, and need no memory
        self._free: list[int] = []
        self._holders: Counter[int] = Counter()

    @property
    def available(self) -> int:
        return self.limit - self.extent + len(self._free)

    def take(self, count: int, holders: int = 1) -> list[int]:
        assert count <= self.available
        taken = [self._free.pop() for _ in range(min(count, len(self._free)))]
        fresh = range(self.extent, self.extent + count - len(taken))
        self.extent = fresh.stop
        self._holders.update(dict.fromkeys([*taken, *fresh], holders))
        return [*taken, *fresh]

    def give_back(self, pages: Iterable[int]) -> None:
        for page in pages:
            self._holders[page] -= 1
            if not self._holders[page]:
                self._free.append(page)
