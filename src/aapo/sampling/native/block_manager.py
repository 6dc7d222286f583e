"""Keeping track of which blocks of the KV cache are in use."""

from collections import Counter
from collections.abc import Iterable

NULL_BLOCK = 0  # A batch's padding writes to this block, so no sequence gets it.


class BlockManager:
    """Lends out block ids and counts their references, since all sequences of a prompt share its full blocks."""

    def __init__(self, max_blocks: int) -> None:
        self.max_blocks = max_blocks
        self.high_water_mark = NULL_BLOCK + 1  # Blocks from this id on have never been used, and need no memory.
        self._freed: list[int] = []
        self._ref_counts: Counter[int] = Counter()

    @property
    def num_free_blocks(self) -> int:
        return self.max_blocks - self.high_water_mark + len(self._freed)

    def allocate(self, count: int, ref_count: int = 1) -> list[int]:
        """Allocate `count` blocks, for `ref_count` sequences to share, and return their ids. That many must be free.

        Blocks that have been freed are reused before any new one is taken.
        """
        assert count <= self.num_free_blocks
        blocks = [self._freed.pop() for _ in range(min(count, len(self._freed)))]
        unused = range(self.high_water_mark, self.high_water_mark + count - len(blocks))
        self.high_water_mark = unused.stop
        blocks += unused
        self._ref_counts.update(dict.fromkeys(blocks, ref_count))
        return blocks

    def free(self, blocks: Iterable[int]) -> None:
        """Drop one reference to each block. A block with none left can be allocated again."""
        for block in blocks:
            self._ref_counts[block] -= 1
            if not self._ref_counts[block]:
                self._freed.append(block)
