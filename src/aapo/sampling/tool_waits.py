"""Rows that wait for a reply while the others go on."""

import time
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from aapo.sampling.sequence import Row

# Quick replies are waited for, so that the same rows meet in a batch each time and a run repeats exactly.
_PATIENCE_SECONDS, _PATIENCE_A_CALL = 0.1, 0.001


class Pauses:
    def __init__(self) -> None:
        self._rows: dict[Future[Any], Row] = {}
        self._patience = _PATIENCE_SECONDS

    def __len__(self) -> int:
        return len(self._rows)

    def hold(self, row: Row) -> bool:
        """For a row at the end of a turn. Whether it now waits for a reply; else it is over."""
        work = row.dialogue.hear(row.turn, row.has_ended) if row.dialogue else None
        if work is not None:
            self._rows[work] = row
            self._patience += _PATIENCE_A_CALL * (self._patience > 0)
        return work is not None

    def release(self, *, block: bool) -> list[Row]:
        """The rows that have had their reply. With `block`, at least one, if any waits."""
        if self._rows and self._patience > 0:
            start = time.monotonic()
            wait(self._rows, self._patience)
            self._patience -= time.monotonic() - start
        if self._rows and block:
            wait(self._rows, return_when=FIRST_COMPLETED)
        released = [self._rows.pop(work) for work in list(self._rows) if work.done()]
        for row in released:
            row.take_reply()
        return released
