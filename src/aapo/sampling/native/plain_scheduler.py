"""Sampling from models that the fast path cannot serve, in padded batches and with the model's own cache."""

from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from aapo.devices.profiles import clear_compiled_shapes, device_profile
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.padded import CachedBatch, pad_right, run_model
from aapo.sampling.draw import draw_tokens
from aapo.sampling.native.sequence_queue import SequenceQueue
from aapo.sampling.sequence import Sequence, SequenceGroup, append_sampled_tokens, next_uniforms
from aapo.sampling.types import SamplingParams, SequenceOutput

if TYPE_CHECKING:
    from transformers import PreTrainedModel

_MAX_PADDED_TOKENS = 16384
_TOKENS_BETWEEN_CLEARING_SHAPES = 64


class PlainScheduler:
    """Samples one static batch after another, each made of prompts of similar length.

    A prompt is prefilled once, and its cache is copied to its sequences. A sequence leaves the batch when it stops.
    """

    def __init__(
        self,
        model: "PreTrainedModel",
        capabilities: Capabilities,
        device: torch.device,
        queue: SequenceQueue,
        params: SamplingParams,
    ) -> None:
        self.model = model
        self.capabilities = capabilities
        self.device = device
        self.params = params
        self.max_num_seqs = queue.max_num_seqs
        self.max_positions = getattr(model.config.get_text_config(), "max_position_embeddings", None)
        queue.waiting = deque(sorted(queue.waiting, key=lambda group: group[0].num_tokens))
        self.queue = queue
        self.waiting = queue.waiting
        self.paused = queue.paused
        self.running: list[Sequence] = []  # The current batch began with these.

    def run(self) -> Iterator[SequenceOutput]:
        """Sample all sequences of the queue, and yield each one's output as it finishes."""
        sample_batch = self._sample_with_cache if self.capabilities.has_cache else self._sample_without_cache
        while self.waiting or self.paused:
            for seq in sorted(self.queue.resume(block=not self.waiting), key=lambda seq: seq.num_tokens):
                if seq.tokens_left:
                    self.waiting.append([seq])  # The model's own cache cannot take it back, so it is prefilled again.
                else:
                    yield seq.output
            groups: list[SequenceGroup] = []
            while self.waiting and (not groups or self._can_join(groups, self.waiting[0])):
                groups.append(self.waiting.popleft())
            self.running = [seq for group in groups for seq in group]
            if groups:
                yield from (seq.output for seq in sample_batch(groups) if not self.paused.pause_for_reply(seq))

    def _can_join(self, batch: list[SequenceGroup], group: SequenceGroup) -> bool:
        """Return whether the group fits in the batch, and running the two together changes no output."""
        lengths = [member[0].num_tokens for member in batch]
        length = group[0].num_tokens
        return (
            sum(map(len, batch)) + len(group) <= self.max_num_seqs
            and (len(batch) + 1) * max(length, *lengths) <= _MAX_PADDED_TOKENS
            and (lengths[0] == length or self.capabilities.pads_left)
            and self.capabilities.exceeds_rope_switch(lengths[0]) == self.capabilities.exceeds_rope_switch(length)
        )

    def _sample_with_cache(self, groups: list[SequenceGroup]) -> Iterator[Sequence]:
        """Prefill the groups, decode them, and yield each sequence as its turn ends.

        If the padded batch reaches a length limit first, its unfinished sequences go back to the queue instead.
        """
        seqs = [seq for group in groups for seq in group]
        batch = CachedBatch(self.model, self.device, "last logits")
        logits = batch.prefill([group[0].token_ids for group in groups])
        logits = logits[batch.select([index for index, group in enumerate(groups) for _ in group])]
        # The padded batch cannot grow past the model's context, nor past the length at which LongRoPE switches.
        # Sequences that get there go back to the queue, to be prefilled again.
        limits = (self.max_positions, self.capabilities.rope_switch)
        max_width = min((limit for limit in limits if limit and limit >= batch.width), default=None)
        while True:
            steps = min(device_profile(self.device).tokens_between_checks, *(seq.tokens_left for seq in seqs))
            if max_width:
                steps = min(steps, max_width + 1 - batch.width)
            tokens_SR, logprobs_SR = self._decode(batch, logits, next_uniforms(seqs, len(seqs), steps))
            append_sampled_tokens(seqs, tokens_SR, logprobs_SR)
            yield from (seq for seq in seqs if not seq.tokens_left)

            unfinished_rows = [row for row, seq in enumerate(seqs) if seq.tokens_left]
            if not unfinished_rows or batch.width == max_width:
                self.waiting.extendleft([seqs[row]] for row in unfinished_rows)
                return
            if batch.width % _TOKENS_BETWEEN_CLEARING_SHAPES < steps:
                clear_compiled_shapes(self.device)
            last_tokens_R = tokens_SR[-1]
            if len(unfinished_rows) < len(seqs):
                last_tokens_R = last_tokens_R[batch.select(unfinished_rows)]
                seqs = [seqs[row] for row in unfinished_rows]
            logits = batch.feed(last_tokens_R[:, None])

    def _decode(self, batch: CachedBatch, logits: Tensor, uniforms_SR2: Tensor) -> tuple[Tensor, Tensor]:
        """Return S tokens for each row and their log-probabilities. The first is drawn from `logits`."""
        tokens: list[Tensor] = []
        logprobs: list[Tensor] = []
        for uniforms_R2 in uniforms_SR2.to(self.device):
            if tokens:
                logits = batch.feed(tokens[-1][:, None])
            tokens_R, logprobs_R = self._draw(logits[:, -1], uniforms_R2)
            tokens.append(tokens_R)
            logprobs.append(logprobs_R)
        return torch.stack(tokens), torch.stack(logprobs)

    def _sample_without_cache(self, groups: list[SequenceGroup]) -> Iterator[Sequence]:
        """Run the model over the whole sequences for each new token, and yield each sequence as its turn ends."""
        seqs = [seq for group in groups for seq in group]
        while seqs:
            logits, _ = run_model(self.model, pad_right([seq.token_ids for seq in seqs], self.device), "last logits")
            tokens, logprobs = self._draw(logits[:, -1], next_uniforms(seqs, len(seqs), 1)[0].to(self.device))
            append_sampled_tokens(seqs, tokens[None], logprobs[None])
            yield from (seq for seq in seqs if not seq.tokens_left)
            seqs = [seq for seq in seqs if seq.tokens_left]
            clear_compiled_shapes(self.device)

    def _draw(self, logits_RV: Tensor, uniforms_R2: Tensor) -> tuple[Tensor, Tensor]:
        """Divide the logits by the temperature, and return a token for each row and its log-probability."""
        return draw_tokens(logits_RV.float() / (self.params.temperature or 1.0), uniforms_R2, self.params)
