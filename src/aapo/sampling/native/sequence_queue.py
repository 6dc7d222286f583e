"""The sequences that are not being sampled at the moment."""

from collections import defaultdict, deque

from aapo.sampling.paused import SequenceSource
from aapo.sampling.sequence import Sequence, SequenceGroup
from aapo.utils.compute_lock import raise_if_cancelled


class SequenceQueue:
    """The waiting and paused sequences of one call to a sampler. It outlives a scheduler that runs out of memory."""

    def __init__(
        self, groups: list[SequenceGroup], paused: SequenceSource, max_seq_len: int, max_num_seqs: int
    ) -> None:
        self.max_num_seqs = max_num_seqs  # This many are sampled at once.
        self.max_seq_len = max_seq_len
        self.waiting = _split_groups(groups, max_num_seqs)
        self.paused = paused

    def resume(self, *, block: bool) -> list[Sequence]:
        """Return the sequences that come back from a pause. With `block`, wait for the source if none is ready.

        Sequences that have no completion yet are not returned. They are added to `waiting`, grouped by their prompts.
        """
        raise_if_cancelled()
        resumed = []
        new_by_prompt: dict[tuple[int, ...], SequenceGroup] = defaultdict(list)
        for seq in self.paused.resume(block=block):
            if seq.completion_ids:
                resumed.append(seq)
            else:
                new_by_prompt[tuple(seq.token_ids)].append(seq)
        self.waiting += _split_groups(list(new_by_prompt.values()), self.max_num_seqs)
        return resumed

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
    """Return the groups in order, with any of more than `max_size` sequences cut into several."""
    return deque(group[start : start + max_size] for group in groups for start in range(0, len(group), max_size))
