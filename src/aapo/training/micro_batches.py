"""Cutting a step's samples into forward passes, and sharing those among the ranks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby

from aapo.models.packed import Branches


@dataclass(frozen=True)
class Example:
    """A sample that has a gradient."""

    group: int
    prompt: Sequence[int]
    completion: Sequence[int]
    sampler_logprobs: Sequence[float]
    advantage: float
    weight: float  # of each of its tokens in the step's loss


@dataclass
class MicroBatch:
    examples: list[Example] = field(default_factory=list)
    tokens: int = 0

    @property
    def trees(self) -> list[Branches]:
        runs = [list(run) for _, run in groupby(self.examples, key=lambda example: example.group)]
        return [Branches(run[0].prompt, [example.completion for example in run]) for run in runs]


def cut(examples: Sequence[Example], budget: int) -> list[MicroBatch]:
    """A group is split, and its prompt computed again, only if it exceeds the budget by itself."""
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
        batch = next((batch for batch in batches if batch.tokens + piece.tokens <= budget), None)
        if batch is None:
            batches.append(batch := MicroBatch())
        batch.examples += piece.examples
        batch.tokens += piece.tokens
    return batches


def share_out(examples: Sequence[Example], budget: int, ranks: int) -> list[list[MicroBatch]]:
    """Each rank's micro-batches, with tokens as even as they allow."""
    total = sum(batch.tokens for batch in cut(examples, budget))
    shares: list[list[MicroBatch]] = [[] for _ in range(ranks)]
    for batch in sorted(cut(examples, min(budget, -(-total // ranks))), key=lambda batch: -batch.tokens):
        min(shares, key=lambda share: sum(one.tokens for one in share)).append(batch)
    return shares
