"""The token loop for models that the fast path cannot serve, on their own cache."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from aapo.devices.profiles import clear_compiled_shapes, device_profile
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.padded import CachedRows, forward, pad_right
from aapo.sampling.draw import draw
from aapo.sampling.native.sequence_queue import RowQueue
from aapo.sampling.sequence import Row, hand_out, next_uniforms
from aapo.sampling.types import Completion, SamplingParams

_PREFILL_TOKENS = 16384
_TOKENS_BETWEEN_FORGETTING = 64


class PlainScheduler:
    """Prompts of like length go together. Each is read once, its state is copied to its rows, and a row that has
    finished is dropped."""

    def __init__(
        self, model: Any, capabilities: Capabilities, device: torch.device, queue: RowQueue, options: SamplingParams
    ) -> None:
        self.model, self.device, self.options, self.most_rows = model, device, options, queue.most_rows
        self.capabilities = capabilities
        self.context = getattr(model.config.get_text_config(), "max_position_embeddings", None) or 0
        queue.waiting = deque(sorted(queue.waiting, key=lambda group: group[0].length))
        self.waiting, self.pauses = queue.waiting, queue.pauses
        self.live: list[Row] = []  # those that were last sampled together

    def run(self) -> Iterator[tuple[int, int, Completion]]:
        """Yields the request's index, the seed and the completion."""
        pauses = self.pauses
        sample = self._sample if self.capabilities.has_cache else self._sample_without_cache
        while self.waiting or pauses:
            for row in sorted(pauses.release(block=not self.waiting), key=lambda row: row.length):
                if row.room:
                    self.waiting.append([row])  # the model's own cache cannot take a row back, so it is read again
                else:
                    yield row.result
            groups: list[list[Row]] = []
            while self.waiting and (not groups or self._can_join(groups, self.waiting[0])):
                groups.append(self.waiting.popleft())
            self.live = [row for group in groups for row in group]
            yield from (row.result for row in (sample(groups) if groups else ()) if not pauses.hold(row))

    def _can_join(self, groups: list[list[Row]], group: list[Row]) -> bool:
        first, length = groups[0][0].length, group[0].length
        return (
            sum(map(len, groups)) + len(group) <= self.most_rows
            and (len(groups) + 1) * max(length, *(one[0].length for one in groups)) <= _PREFILL_TOKENS
            and (first == length or self.capabilities.pads_left)
            and self.capabilities.is_long(first) == self.capabilities.is_long(length)
        )

    def _sample(self, groups: list[list[Row]]) -> Iterator[Row]:
        cached, rows = CachedRows(self.model, self.device, "last logits"), [row for group in groups for row in group]
        logits = cached.begin([group[0].tokens for group in groups])
        logits = logits[cached.select([index for index, group in enumerate(groups) for _ in group])]
        # The cache cannot go on where its padding would fill the context, or where every position changes.
        last_width = min(
            (end for end in (self.context, self.capabilities.rope_switch) if end and end >= cached.width), default=0
        )
        while True:
            steps = min(device_profile(self.device).tokens_between_checks, *(row.room for row in rows))
            steps = min(steps, last_width + 1 - cached.width) if last_width else steps
            drawn: list[tuple[Tensor, Tensor]] = []
            for uniforms in next_uniforms(rows, len(rows), steps).to(self.device):
                logits = cached.feed(drawn[-1][0][:, None]) if drawn else logits
                drawn.append(self._draw(logits[:, -1], uniforms))
            tokens, logprobs = map(torch.stack, zip(*drawn, strict=True))
            hand_out(rows, tokens, logprobs)
            yield from (row for row in rows if not row.room)

            live = [place for place, row in enumerate(rows) if row.room]
            if not live or cached.width == last_width:
                self.waiting.extendleft([rows[place]] for place in live)
                return
            if cached.width % _TOKENS_BETWEEN_FORGETTING < steps:
                clear_compiled_shapes(self.device)
            newest = tokens[-1] if len(live) == len(rows) else tokens[-1][cached.select(live)]
            rows, logits = [rows[place] for place in live], cached.feed(newest[:, None])

    def _sample_without_cache(self, groups: list[list[Row]]) -> Iterator[Row]:
        rows = [row for group in groups for row in group]
        while rows:
            logits, _ = forward(self.model, pad_right([row.tokens for row in rows], self.device), "last logits")
            tokens, logprobs = self._draw(logits[:, -1], next_uniforms(rows, len(rows), 1)[0].to(self.device))
            hand_out(rows, tokens[None], logprobs[None])
            yield from (row for row in rows if not row.room)
            rows = [row for row in rows if row.room]
            clear_compiled_shapes(self.device)

    def _draw(self, logits_RV: Tensor, uniforms_R2: Tensor) -> tuple[Tensor, Tensor]:
        return draw(logits_RV.float() / (self.options.temperature or 1.0), uniforms_R2, self.options)
