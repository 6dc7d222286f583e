"""The base class and the loop of samplers that send each turn to an engine or a server as one request."""

import threading
from abc import ABC, abstractmethod
from collections import abc
from collections.abc import Callable, Iterator
from contextlib import suppress
from queue import Empty, SimpleQueue

from aapo.sampling.paused import PausedSequences, SequenceSource
from aapo.sampling.sequence import Sequence, make_sequences
from aapo.sampling.types import Completion, SamplingParams, SamplingRequest, SequenceOutput, group_by_request
from aapo.utils.compute_lock import raise_if_cancelled, while_waiting

_POLL_SECONDS = 0.01
_CANCEL_CHECK_SECONDS = 0.5

Batch = list[Sequence]


class TurnByTurnSampler(ABC):
    """Gives a `Sampler` its `stream` and `serve`, which differ only in where the sequences come from."""

    def stream(
        self, requests: abc.Sequence[SamplingRequest], params: SamplingParams
    ) -> Iterator[tuple[int, list[Completion]]]:
        """Sample the requests, and yield each one's index and completions, in its seeds' order, as it finishes."""
        if requests:
            yield from group_by_request(requests, self._generate(make_sequences(requests, params), PausedSequences()))

    def serve(self, source: SequenceSource, params: SamplingParams, max_seq_len: int) -> Iterator[SequenceOutput]:
        """Sample turns for the sequences that `source` supplies, and yield each one's output when it has no more.

        `params` and `max_seq_len` are not used, since each sequence carries its own parameters and limit.
        """
        return self._generate([], source)

    @abstractmethod
    def _generate(self, unsent: Batch, paused: SequenceSource) -> Iterator[SequenceOutput]:
        """Sample these sequences and those that `paused` gives, and yield each one's output as it finishes."""


def one_by_one(seqs: Batch) -> list[Batch]:
    """Return a batch of its own for each sequence."""
    return [[seq] for seq in seqs]


def generate_by_turns(
    unsent: Batch,
    paused: SequenceSource,
    request_turns: Callable[[Batch], list[Completion]],
    concurrency: int,
    split: Callable[[Batch], list[Batch]] = one_by_one,
) -> Iterator[SequenceOutput]:
    """Sample `unsent` and the sequences that `paused` gives, turn by turn, and yield each output as it finishes.

    `split` divides the sequences that are ready into batches. Up to `concurrency` threads call `request_turns`, which
    returns the next turn of each sequence in a batch. An error in any of those calls is raised here.
    """
    waiting: SimpleQueue[Batch | None] = SimpleQueue()  # None tells a thread to end.
    answered: SimpleQueue[tuple[Batch, list[Completion] | Exception]] = SimpleQueue()
    has_ended = threading.Event()

    def send_requests() -> None:
        while (batch := waiting.get()) and not has_ended.is_set():
            try:
                answered.put((batch, request_turns(batch)))
            except Exception as error:
                answered.put((batch, error))
                return

    num_threads = num_running = 0
    try:
        while unsent or num_running or paused:
            raise_if_cancelled()
            ready = [*unsent, *paused.resume(block=not (num_running or unsent))]
            unsent, finished = [], [seq.output for seq in ready if not seq.tokens_left]
            for batch in split([seq for seq in ready if seq.tokens_left]):
                waiting.put(batch)
                num_running += 1
                if num_threads < min(concurrency, num_running):
                    num_threads += 1
                    # Daemons, unlike an executor's threads, let Ctrl-C leave without waiting for replies.
                    threading.Thread(target=send_requests, daemon=True).start()
            yield from finished
            if not num_running:
                continue
            with suppress(Empty):
                with while_waiting():
                    batch, turns = answered.get(timeout=_POLL_SECONDS if paused else _CANCEL_CHECK_SECONDS)
                if isinstance(turns, Exception):
                    raise turns
                num_running -= 1
                for seq, turn in zip(batch, turns, strict=True):
                    seq.append_turn(turn)
                    if not paused.pause_for_reply(seq):
                        yield seq.output
    finally:
        has_ended.set()
        for _ in range(num_threads):
            waiting.put(None)
