"""Continuous batching: deciding which sequences run, and which wait for a place in the batch or for memory."""

import math
from collections.abc import Iterator

from aapo.devices.profiles import round_up_to_bucket
from aapo.sampling.native.block_manager import NULL_BLOCK, BlockManager
from aapo.sampling.native.model_runner import MAX_PREFILL_TOKENS, ModelRunner
from aapo.sampling.native.sequence_queue import SequenceQueue
from aapo.sampling.sequence import Sequence, SequenceGroup
from aapo.sampling.types import SequenceOutput


class Scheduler:
    """Prefills waiting sequences whenever there is room for them, and otherwise decodes the running ones.

    A sequence takes blocks as it grows, and keeps them while it is paused for a reply. When blocks run out, the
    newest sequences are preempted: they lose their blocks, and are prefilled again later.
    """

    def __init__(self, runner: ModelRunner, queue: SequenceQueue, cache_bytes: int) -> None:
        self.runner = runner
        self.max_num_seqs = queue.max_num_seqs
        self.block_size = runner.cache.block_size
        min_blocks = NULL_BLOCK + 1 + self._blocks_for(queue.max_seq_len)  # One sequence must always be able to finish.
        self._budget_blocks = cache_bytes // runner.block_bytes
        self.block_manager = BlockManager(max(self._budget_blocks, min_blocks))
        self.queue = queue
        self.waiting = queue.waiting
        self.paused = queue.paused
        self.running: list[Sequence] = []  # These hold blocks, even if they are paused. The oldest comes first.
        self._admissions_closed = False  # This holds from a preemption until a sequence finishes.

    def run(self) -> Iterator[SequenceOutput]:
        """Sample all sequences of the queue, and yield each one's output as it finishes."""
        while self.running or self.waiting or self.paused:
            scheduled = self._step()
            finished = [seq for seq in scheduled if not seq.tokens_left and not self.paused.pause_for_reply(seq)]
            if self.waiting and not scheduled:
                self._make_room()
            for seq in self.queue.resume(block=not scheduled and not self.waiting):
                if not seq.tokens_left:
                    finished.append(seq)
                elif not seq.block_table:  # It lost its blocks between its turns.
                    self.waiting.appendleft([seq])
            for seq in finished:
                self._deallocate(seq)
                self._admissions_closed = False
                yield seq.output

    def _step(self) -> list[Sequence]:
        """Run one prefill or one round of decoding, and return the sequences that got new tokens."""
        seqs = [seq for seq in self.running if seq.tokens_left][: self.max_num_seqs]
        if groups := self._schedule_prefill(free_rows=self.max_num_seqs - len(seqs)):
            self._grow_cache()
            self.runner.prefill(groups)
            return [seq for group in groups for seq in group]
        has_replies = any(seq.num_uncached_tokens > 1 for seq in seqs)
        steps = 1 if has_replies else min([self.runner.max_decode_steps, *(seq.tokens_left for seq in seqs)])
        seqs = self._schedule_decode(seqs, steps)
        if seqs:
            self._grow_cache()
            if has_replies:
                self.runner.extend(seqs)
            else:
                self.runner.decode(seqs, steps)
        return seqs

    def _schedule_prefill(self, free_rows: int) -> list[SequenceGroup]:
        """Move as many waiting groups to `running` as fit, allocate their blocks, and return them."""
        groups: list[SequenceGroup] = []
        num_batched_tokens = 0
        while self.waiting and not self._admissions_closed and num_batched_tokens < MAX_PREFILL_TOKENS:
            num_tokens = self.waiting[0][0].num_tokens
            num_shared_blocks = num_tokens // self.block_size
            # Each new sequence needs one block of its own, and one is left for each running sequence to grow into.
            capacity = min(free_rows, self.block_manager.num_free_blocks - num_shared_blocks - len(self.running))
            if self.running and capacity < len(self.waiting[0]):
                break
            group = self.waiting.popleft()
            if len(group) > capacity:  # It does not fit even by itself, so it is split.
                self.waiting.appendleft(group[capacity:])
                group = group[:capacity]
            shared_blocks = self.block_manager.allocate(num_shared_blocks, ref_count=len(group))
            for seq in group:
                seq.block_table = shared_blocks + self.block_manager.allocate(1)
            self.running += group
            groups.append(group)
            free_rows -= len(group)
            num_batched_tokens += num_tokens
        return groups

    def _schedule_decode(self, seqs: list[Sequence], steps: int) -> list[Sequence]:
        """Allocate blocks for `steps` more tokens of each sequence, and return the sequences that got them.

        While there are too few free blocks, the newest running sequence is preempted.
        """

        def missing_blocks(seq: Sequence) -> int:
            return max(0, self._blocks_for(seq.num_tokens - 1 + steps) - len(seq.block_table))

        while sum(map(missing_blocks, seqs)) > self.block_manager.num_free_blocks:
            newest = self.running[-1]
            self._preempt(newest)
            seqs = [seq for seq in seqs if seq is not newest]
        for seq in seqs:
            if count := missing_blocks(seq):
                seq.block_table += self.block_manager.allocate(count)
        return seqs

    def _preempt(self, seq: Sequence) -> None:
        """Free a sequence's blocks, and put it first in the queue unless it is paused. It keeps its tokens.

        This also stops waiting sequences from being admitted, until a sequence finishes or `_make_room` is called.
        """
        self._admissions_closed = True
        self._deallocate(seq)
        if seq.tokens_left:  # A paused sequence joins the queue once it has its reply.
            self.waiting.appendleft([seq])

    def _make_room(self) -> None:
        """Preempt the newest running sequence, and allow waiting ones to be admitted again.

        This is for when nothing could be scheduled. Paused sequences then hold the blocks, and their replies may depend
        on a sequence that is still waiting.
        """
        if self.running:
            self._preempt(self.running[-1])
        self._admissions_closed = False

    def _deallocate(self, seq: Sequence) -> None:
        """Free the sequence's blocks and remove it from `running`. Do nothing if it has no blocks."""
        if seq.block_table:
            self.running.remove(seq)
            self.block_manager.free(seq.block_table)
            seq.block_table = []

    def _grow_cache(self) -> None:
        """Make sure that every block that has been allocated has memory behind it. The cache grows in large steps."""
        used = self.block_manager.high_water_mark
        if used <= self.runner.cache.num_blocks:
            return
        size = round_up_to_bucket(used)
        if self.runner.uses_cuda_graphs:  # They are slow to capture again, so the cache gets its final size at once.
            final = used + sum(self._blocks_for(seq.tokens_left) for seq in self.running)
            size = max(size, min(round_up_to_bucket(final, steps=8), self._budget_blocks))
        self.runner.grow_cache(min(size, self.block_manager.max_blocks))

    def _blocks_for(self, num_tokens: int) -> int:
        """Return the number of cache blocks that this many tokens need."""
        return math.ceil(num_tokens / self.block_size)
