"""Sequences that wait between two turns while the others are sampled."""

import time
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, Protocol

from aapo.sampling.sequence import Sequence
from aapo.utils.compute_lock import while_waiting

# Quick replies are waited for, so that the same sequences meet in a batch each time and a run repeats exactly.
_WAIT_BUDGET_SECONDS = 0.1
_EXTRA_SECONDS_PER_REPLY = 0.001


class SequenceSource(Protocol):
    """Takes sequences from a sampler when their turns end, and gives it sequences when they have a turn to sample."""

    def __bool__(self) -> bool:
        """Return whether `resume` may still give any sequence."""

    def pause_for_reply(self, seq: Sequence) -> bool:
        """Take a sequence whose turn has ended. Return whether it will come back, and so keeps its cache."""

    def resume(self, *, block: bool) -> list[Sequence]:
        """Return the sequences that are ready. With `block`, the sampler is idle, so this may wait for some.

        A sequence with no tokens left is complete, and the sampler must yield it. Any other has a turn to sample, and
        may be new to the sampler.
        """

    def resume_all(self) -> list[Sequence]:
        """Wait for every sequence that can come without more sampling, and return them in a fixed order."""


class InRounds:
    """A `SequenceSource` that gives nothing back until the sampler is idle, and then all sequences together.

    The same sequences then meet in a batch however long each reply takes, so rounding does not depend on timing.
    """

    def __init__(self, source: SequenceSource) -> None:
        self._source = source

    def __bool__(self) -> bool:
        return bool(self._source)

    def pause_for_reply(self, seq: Sequence) -> bool:
        """Hand a sequence whose turn has ended to the wrapped source, and return whether it will come back."""
        return self._source.pause_for_reply(seq)

    def resume(self, *, block: bool) -> list[Sequence]:
        """With `block`, wait for all the sequences that can come, and return them. Without it, return none."""
        return self.resume_all() if block else []

    def resume_all(self) -> list[Sequence]:
        """Wait for every sequence that the wrapped source can give without more sampling, and return them."""
        return self._source.resume_all()


class PausedSequences:
    """The `SequenceSource` of dialogues. It holds each sequence from the end of a turn until its reply is ready."""

    def __init__(self) -> None:
        self._by_future: dict[Future[Any], Sequence] = {}
        self._wait_budget = _WAIT_BUDGET_SECONDS  # Once this is spent, it is never topped up again.

    def __bool__(self) -> bool:
        return bool(self._by_future)

    def pause_for_reply(self, seq: Sequence) -> bool:
        """Hand the turn that just ended to the sequence's dialogue, and pause the sequence if a reply is coming.

        Return whether it was paused. If not, its completion is over.
        """
        future = seq.dialogue.submit_turn(seq.turn_ids, seq.has_stopped) if seq.dialogue else None
        if future is None:
            return False
        self._by_future[future] = seq
        if self._wait_budget > 0:
            self._wait_budget += _EXTRA_SECONDS_PER_REPLY
        return True

    def resume(self, *, block: bool) -> list[Sequence]:
        """Append the replies that are ready, and return their sequences. With `block`, wait for at least one reply.

        Even without `block`, this may wait briefly, so that quick replies come back together and a run repeats.
        """
        if not self._by_future:
            return []
        if self._wait_budget > 0:
            start = time.monotonic()
            wait(self._by_future, self._wait_budget)
            self._wait_budget -= time.monotonic() - start
        if block:
            with while_waiting():
                wait(self._by_future, return_when=FIRST_COMPLETED)
        return self._take_replied()

    def resume_all(self) -> list[Sequence]:
        """Wait for every reply, append each to its sequence, and return the sequences in the order that they paused."""
        if self._by_future:
            with while_waiting():
                wait(self._by_future)
        return self._take_replied()

    def _take_replied(self) -> list[Sequence]:
        """Remove and return the paused sequences whose replies are ready, after appending each one's reply."""
        resumed = [self._by_future.pop(future) for future in list(self._by_future) if future.done()]
        for seq in resumed:
            seq.append_reply()
        return resumed
