"""Splitting a step's examples into forward passes, and sharing those among the ranks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby

from aapo.devices.profiles import round_up_to_bucket
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.packed import PromptGroup, shared_prefix_length
from aapo.rollouts.types import TrainingExample

_FREE_PADDING = 256  # This many tokens of padding cost less than another pass would.


@dataclass
class MicroBatch:
    """The examples of one forward pass, and the number of tokens that it computes."""

    examples: list[TrainingExample] = field(default_factory=list)
    tokens: int = 0

    @property
    def groups(self) -> list[PromptGroup]:
        """The examples' token ids, with one `PromptGroup` for each run of consecutive examples that share a prompt."""
        groups = []
        for _, same_prompt in groupby(self.examples, key=lambda example: example.prompt_index):
            rollouts = [example.rollout for example in same_prompt]
            masks = [rollout.completion.mask for rollout in rollouts if rollout.completion.mask]
            groups.append(PromptGroup(rollouts[0].prompt_ids, [rollout.completion.ids for rollout in rollouts], masks))
        return groups

    def halves(self) -> tuple["MicroBatch", "MicroBatch"]:
        """Split the examples in two. Each half's tokens are estimated in proportion to its examples' lengths."""
        middle, total = len(self.examples) // 2, sum(example.input_length for example in self.examples)
        first = self.tokens * sum(example.input_length for example in self.examples[:middle]) // total
        return MicroBatch(self.examples[:middle], first), MicroBatch(self.examples[middle:], self.tokens - first)


Batcher = Callable[[Sequence[TrainingExample], int], list[MicroBatch]]


def pack_micro_batches(examples: Sequence[TrainingExample], max_tokens: int) -> list[MicroBatch]:
    """Pack the examples into micro-batches of at most `max_tokens`, with no padding and each prompt counted once.

    A prompt's examples are split, and the prompt is computed again, only if they exceed `max_tokens` by themselves. An
    example that exceeds it alone still gets a micro-batch.
    """
    prefix = shared_prefix_length(list({example.prompt_index: example.prompt_ids for example in examples}.values()))
    pieces: list[MicroBatch] = []
    # Completions of equal length that lie side by side can attend as one batch.
    for example in sorted(examples, key=lambda example: (example.prompt_index, -len(example.completion_ids))):
        cost = len(example.completion_ids) - 1
        has_same_prompt = bool(pieces) and pieces[-1].examples[0].prompt_index == example.prompt_index
        if not has_same_prompt or pieces[-1].tokens + cost > max_tokens:
            pieces.append(MicroBatch(tokens=len(example.prompt_ids)))
        pieces[-1].examples.append(example)
        pieces[-1].tokens += cost
    batches: list[MicroBatch] = []
    for piece in sorted(pieces, key=lambda piece: -piece.tokens):
        batch = next((batch for batch in batches if batch.tokens + piece.tokens - prefix <= max_tokens), None)
        if batch is None:
            batch = MicroBatch(tokens=prefix)
            batches.append(batch)
        batch.examples += piece.examples
        batch.tokens += piece.tokens - prefix
    return batches


def pad_micro_batches(
    examples: Sequence[TrainingExample], max_tokens: int, capabilities: Capabilities
) -> list[MicroBatch]:
    """Group examples of similar length into micro-batches of at most `max_tokens`, including their padding.

    This is for models that cannot use packing. An example that exceeds `max_tokens` gets a micro-batch of its own.
    """

    def count_tokens(together: list[TrainingExample]) -> tuple[int, int]:
        """Return the tokens of a pass over these examples, with padding and without."""
        if capabilities.shares_prompts:
            prompts = {example.prompt_index: len(example.prompt_ids) for example in together}
            passes = [list(prompts.values()), [len(example.completion_ids) for example in together]]
        else:
            passes = [[example.input_length for example in together]]
        return sum(len(lengths) * max(lengths) for lengths in passes), sum(map(sum, passes))

    def exceeds_rope_switch(example: TrainingExample) -> bool:
        return capabilities.exceeds_rope_switch(example.input_length)

    def sort_key(example: TrainingExample) -> tuple[int, ...]:
        return (
            exceeds_rope_switch(example),
            round_up_to_bucket(example.input_length),
            len(example.prompt_ids),
            example.prompt_index,
        )

    batches: list[MicroBatch] = []
    for example in sorted(examples, key=sort_key):
        if batches and exceeds_rope_switch(batches[-1].examples[0]) == exceeds_rope_switch(example):
            padded, unpadded = count_tokens([*batches[-1].examples, example])
            if padded <= min(max_tokens, 1.5 * unpadded + _FREE_PADDING):
                batches[-1].examples.append(example)
                batches[-1].tokens = padded
                continue
        batches.append(MicroBatch([example], example.input_length))
    return batches


def batcher_for(capabilities: Capabilities) -> Batcher:
    """Return the function that splits examples into micro-batches for this model, by packing or by padding.

    If the model's logits cannot be computed in chunks, that function gives each example a micro-batch of its own.
    """
    batcher = pack_micro_batches if capabilities.uses_packing else partial(pad_micro_batches, capabilities=capabilities)
    if capabilities.logit_transform:
        return batcher
    return lambda examples, _: batcher(examples, 0)  # The logits cannot be chunked, so each example has its own pass.


def split_among_ranks(
    examples: Sequence[TrainingExample], max_tokens: int, ranks: int, batcher: Batcher = pack_micro_batches
) -> list[list[MicroBatch]]:
    """Split the examples into micro-batches, and return a list of them for each rank, with the tokens balanced."""
    total = sum(batch.tokens for batch in batcher(examples, max_tokens))
    even_share = -(-total // ranks)
    shares: list[list[MicroBatch]] = [[] for _ in range(ranks)]
    for batch in sorted(batcher(examples, min(max_tokens, even_share)), key=lambda batch: -batch.tokens):
        lightest = min(shares, key=lambda share: sum(one.tokens for one in share))
        lightest.append(batch)
    return shares
