"""The token loop of the built-in sampler: which rows run, and which wait for a place or for memory."""

from collections.abc import Iterator

from aapo.sampling.native.model_runner import PREFILL_TOKENS, ModelRunner
from aapo.sampling.native.pages import SCRATCH, Pages
from aapo.sampling.native.sequence_queue import RowQueue
from aapo.sampling.sequence import Row
from aapo.sampling.types import Completion


class Scheduler:
    """A row takes pages as it draws tokens, and keeps them while it waits for a reply. When pages run out, the
    youngest rows give theirs up, and are read again later."""

    def __init__(self, decoder: ModelRunner, queue: RowQueue, memory: int) -> None:
        self.decoder, self.most_rows, self.page = decoder, queue.most_rows, decoder.cache.page
        self.pages = Pages(max(memory // decoder.page_bytes, SCRATCH + 1 + self._pages_for(queue.longest)))
        self.waiting, self.pauses = queue.waiting, queue.pauses
        self.live: list[Row] = []  # those with pages, oldest first
        self._is_short = False  # from when a row has to give way until one finishes

    def run(self) -> Iterator[tuple[int, int, Completion]]:
        """Yields the request's index, the seed and the completion."""
        while self.live or self.waiting or self.pauses:
            moved = self._move()
            over = [row for row in moved if not row.room and not self.pauses.hold(row)]
            for row in self.pauses.release(block=not moved):
                if not row.room:
                    over.append(row)
                elif not row.pages:
                    self.waiting.appendleft([row])
            for row in over:
                self._remove(row)
                self._is_short = False
                yield row.result

    def _move(self) -> list[Row]:
        """Draw tokens for as many rows as can have them, and return those."""
        running = [row for row in self.live if row.room][: self.most_rows]
        if groups := self._admit(self.most_rows - len(running)):
            self._reserve()
            self.decoder.start(groups)
            return [row for group in groups for row in group]
        has_replies = any(row.unread > 1 for row in running)
        steps = 1 if has_replies else min([self.decoder.most_steps, *(row.room for row in running)])
        if running := self._make_room(running, steps):
            self._reserve()
            if has_replies:
                self.decoder.catch_up(running)
            else:
                self.decoder.advance(running, steps)
        return running

    def _admit(self, places: int) -> list[list[Row]]:
        groups: list[list[Row]] = []
        while self.waiting and not self._is_short and sum(group[0].length for group in groups) < PREFILL_TOKENS:
            shared = self.waiting[0][0].length // self.page
            # A page is left for each live row to grow into.
            fit = min(places - sum(map(len, groups)), self.pages.available - shared - len(self.live))
            if self.live and fit < len(self.waiting[0]):
                break
            group = self.waiting.popleft()
            if group[fit:]:
                self.waiting.appendleft(group[fit:])
            groups.append(group[:fit])
            common = self.pages.take(shared, holders=len(groups[-1]))
            for row in groups[-1]:
                row.pages = common + self.pages.take(1)
            self.live += groups[-1]
        return groups

    def _make_room(self, running: list[Row], steps: int) -> list[Row]:
        """Returns the rows that keep their place."""

        def lacking(row: Row) -> int:
            return max(0, self._pages_for(row.length - 1 + steps) - len(row.pages))

        while sum(map(lacking, running)) > self.pages.available:
            youngest, self._is_short = self.live[-1], True
            self._remove(youngest)
            if youngest.room:  # one that waits for a reply joins the queue once it has it
                self.waiting.appendleft([youngest])
            running = [row for row in running if row is not youngest]
        for row in filter(lacking, running):
            row.pages += self.pages.take(lacking(row))
        return running

    def _remove(self, row: Row) -> None:
        if row.pages:
            self.live.remove(row)
            self.pages.give_back(row.pages)
            row.pages = []

    def _reserve(self) -> None:
        self.decoder.reserve(self.pages.extent, self.pages.limit)

    def _pages_for(self, tokens: int) -> int:
        return -(-tokens // self.page)
