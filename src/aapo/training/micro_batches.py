"""Cutting a step's samples into forward passes, and sharing those among the ranks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import groupby

from aapo.devices.profiles import round_up_to_bucket
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.packed import PromptGroup, shared_prefix_length

_SPARE_TOKENS = 256  # padding that costs less than another pass would


@dataclass(frozen=True)
class Example:
    """A sample that has a gradient."""

    group: int  # the same for those that share their prompt
    prompt: Sequence[int]
    completion: Sequence[int]
    sampler_logprobs: Sequence[float]  # NaN if it was not sampled in this step
    advantage: float
    weight: float  # of each of its tokens in the step's loss
    mask: Sequence[int] | None = None  # with tools: 1 for the tokens that were sampled
    mini_batch: int = 0

    @property
    def length(self) -> int:
        """The tokens that the model reads."""
        return len(self.prompt) + len(self.completion) - 1


@dataclass
class MicroBatch:
    examples: list[Example] = field(default_factory=list)
    tokens: int = 0

    @property
    def trees(self) -> list[PromptGroup]:
        runs = [list(run) for _, run in groupby(self.examples, key=lambda example: example.group)]
        return [
            PromptGroup(run[0].prompt, [one.completion for one in run], [one.mask for one in run if one.mask])
            for run in runs
        ]

    def halves(self) -> tuple["MicroBatch", "MicroBatch"]:
        """Each is taken to have its share of the tokens."""
        middle, total = len(self.examples) // 2, sum(one.length for one in self.examples)
        first = self.tokens * sum(one.length for one in self.examples[:middle]) // total
        return MicroBatch(self.examples[:middle], first), MicroBatch(self.examples[middle:], self.tokens - first)


def pack_micro_batches(examples: Sequence[Example], budget: int) -> list[MicroBatch]:
    """A group is split, and its prompt computed again, only if it exceeds the budget by itself."""
    stem = shared_prefix_length(list({example.group: example.prompt for example in examples}.values()))
    pieces: list[MicroBatch] = []
    # Equal lengths side by side can attend as one batch.
    for example in sorted(examples, key=lambda example: (example.group, -len(example.completion))):
        cost = len(example.completion) - 1
        if not pieces or pieces[-1].examples[0].group != example.group or pieces[-1].tokens + cost > budget:
            pieces.append(MicroBatch(tokens=len(example.prompt)))
        pieces[-1].examples.append(example)
        pieces[-1].tokens += cost
    batches: list[MicroBatch] = []
    for piece in sorted(pieces, key=lambda piece: -piece.tokens):
        batch = next((batch for batch in batches if batch.tokens + piece.tokens - stem <= budget), None)
        if batch is None:
            batches.append(batch := MicroBatch(tokens=stem))
        batch.examples += piece.examples
        batch.tokens += piece.tokens - stem
    return batches


def pad_micro_batches(examples: Sequence[Example], budget: int, capabilities: Capabilities) -> list[MicroBatch]:
    """For the plain path, where padding counts: samples of like length go together, and among those a group does."""

    def tokens(together: list[Example]) -> tuple[int, int]:
        """With padding, and without."""
        if not capabilities.shares_prompts:
            rows = [[one.length for one in together]]
        else:
            prompts = {one.group: len(one.prompt) for one in together}
            rows = [list(prompts.values()), [len(one.completion) for one in together]]
        return sum(len(row) * max(row) for row in rows), sum(map(sum, rows))

    def kind(one: Example) -> tuple[bool, int]:
        return capabilities.is_long(one.length), round_up_to_bucket(one.length)

    batches: list[MicroBatch] = []
    for example in sorted(examples, key=lambda one: (kind(one), len(one.prompt), one.group)):
        if batches and kind(batches[-1].examples[0])[0] == kind(example)[0]:
            padded, bare = tokens([*batches[-1].examples, example])
            if padded <= min(budget, 1.5 * bare + _SPARE_TOKENS):
                batches[-1].examples.append(example)
                batches[-1].tokens = padded
                continue
        batches.append(MicroBatch([example], example.length))
    return batches


Cut = Callable[[Sequence[Example], int], list[MicroBatch]]


def split_among_ranks(
    examples: Sequence[Example], budget: int, ranks: int, pack_micro_batches: Cut = pack_micro_batches
) -> list[list[MicroBatch]]:
    """Each rank's micro-batches, with tokens as even as they allow."""
    total = sum(batch.tokens for batch in pack_micro_batches(examples, budget))
    shares: list[list[MicroBatch]] = [[] for _ in range(ranks)]
    for batch in sorted(pack_micro_batches(examples, min(budget, -(-total // ranks))), key=lambda batch: -batch.tokens):
        min(shares, key=lambda share: sum(one.tokens for one in share)).append(batch)
    return shares
