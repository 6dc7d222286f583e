"""The sequences that are not being sampled at the moment."""

from collections import abc, deque

from aapo.sampling.paused import PausedSequences
from aapo.sampling.sequence import Sequence, SequenceGroup, make_sequence_groups
from aapo.sampling.types import SamplingParams, SamplingRequest


class SequenceQueue:
    """The waiting and paused sequences of one call to `stream`. It outlives a scheduler that runs out of memory."""

    def __init__(self, requests: abc.Sequence[SamplingRequest], params: SamplingParams, max_num_seqs: int) -> None:
        self.max_num_seqs = max_num_seqs  # This many are sampled at once.
        self.max_seq_len = max(len(request.prompt) + request.max_tokens for request in requests)
        self.waiting = _split_groups(make_sequence_groups(requests, params), max_num_seqs)
        self.paused = PausedSequences()

    def requeue(self, seqs: list[Sequence], max_num_seqs: int) -> None:
        """Put a failed scheduler's sequences first in the queue, with their tokens, and set a new limit on the batch.

        A sequence that waits for a reply stays paused.
        """
        for seq in seqs:
            seq.block_table = []
        unfinished = [[seq] for seq in seqs if seq.tokens_left]
        self.waiting = _split_groups([*unfinished, *self.waiting], max_num_seqs)
        self.max_num_seqs = max_num_seqs


def _split_groups(groups: list[SequenceGroup], max_size: int) -> deque[SequenceGroup]:
    return deque(group[start : start + max_size] for group in groups for start in range(0, len(group), max_size))
