"""The token loop of the built-in sampler."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from aapo.models.attention import run_backbone
from aapo.models.head import LogitRule
from aapo.sampling.draw import draw, uniforms
from aapo.sampling.kv_cache import CacheShape, Decode, KVCache, Prefill
from aapo.sampling.protocol import Completion, Options, Request

_PREFILL_TOKENS = 2048
# Seeing which rows have ended makes the host wait for a GPU, so there it is done only now and then.
_TOKENS_BETWEEN_CHECKS = {"cpu": 1, "mps": 8, "cuda": 16}


@dataclass
class _Row:
    request: int
    seed: int
    slot: int
    length: int = 0


class Batch:
    """Live rows are kept at the front of every buffer. A finished row's place goes to a waiting prompt."""

    def __init__(self, model: Any, requests: Sequence[Request], options: Options, rows: int) -> None:
        self.model, self.requests, self.options = model, requests, options
        self.device = model.device
        self.rule = LogitRule.of(model.config.get_text_config())
        self.capacity = min(rows, sum(len(request.seeds) for request in requests))
        self.waiting = deque(
            (index, request.seeds[start : start + self.capacity])
            for index, request in enumerate(requests)
            for start in range(0, len(request.seeds), self.capacity)
        )
        # Stragglers hold on to their prompts, so there are more slots than full groups.
        slots = min(len(self.waiting), self.capacity, 2 * -(-self.capacity // len(self.waiting[0][1])))
        longest = max(request.max_tokens for request in requests)
        self.cache = KVCache(CacheShape(slots, max(len(one.prompt) for one in requests), self.capacity, longest))
        self.rows: list[_Row] = []
        self.tokens = torch.zeros(self.capacity, longest, dtype=torch.long, device=self.device)
        self.logprobs = torch.zeros(self.capacity, longest, device=self.device)
        self.uniforms = torch.zeros(self.capacity, longest, 2, device=self.device)
        self.hidden = torch.empty(0, dtype=model.dtype, device=self.device)

    def run(self) -> Iterator[tuple[int, int, Completion]]:
        """Yields the request's index, the seed and the completion."""
        while self.rows or self.waiting:
            self._admit()
            room = min(self.requests[row.request].max_tokens - row.length for row in self.rows)
            steps = min(room, _TOKENS_BETWEEN_CHECKS[self.device.type])
            layout = self._layout(unfed=0)
            for step in range(steps):
                if step:
                    self._feed(layout)
                self._draw(layout)
            yield from self._retire(layout, steps)
            if self.rows:
                self._feed(self._layout(unfed=1))

    def _layout(self, unfed: int) -> Decode:
        prompts = [len(self.requests[row.request].prompt) for row in self.rows]
        lengths = [row.length - unfed for row in self.rows]
        return Decode(self.cache, [row.slot for row in self.rows], prompts, lengths, self.device)

    def _draw(self, layout: Decode) -> None:
        raw = self.model.get_output_embeddings()(self.hidden)
        logits = self.rule.apply_(raw, self.options.temperature or 1.0)
        at = layout.rows, layout.lengths
        self.tokens[at], self.logprobs[at] = draw(logits, self.uniforms[at], self.options)

    def _feed(self, layout: Decode) -> None:
        tokens = self.tokens[layout.rows, layout.lengths]
        self.hidden = run_backbone(self.model, tokens, layout.advance(), layout)

    def _admit(self) -> None:
        free = sorted(set(range(self.cache.shape.slots)) - {row.slot for row in self.rows}, reverse=True)
        while self._next_fits(free):
            first, prompts = len(self.rows), dict[int, Sequence[int]]()
            while self._next_fits(free) and sum(map(len, prompts.values())) < _PREFILL_TOKENS:
                (index, seeds), slot = self.waiting.popleft(), free.pop()
                prompts[slot] = self.requests[index].prompt
                for seed in seeds:
                    self.uniforms[len(self.rows)] = uniforms(seed, self.uniforms.shape[1])
                    self.rows.append(_Row(index, seed, slot))
            pack = Prefill(self.cache, prompts, self.device)
            hidden = run_backbone(self.model, pack.tokens, pack.positions, pack)
            last = {slot: span.prompt.stop - 1 for slot, span in zip(prompts, pack.spans, strict=True)}
            self.hidden = torch.cat([self.hidden[:first], hidden[[last[row.slot] for row in self.rows[first:]]]])

    def _next_fits(self, free_slots: list[int]) -> bool:
        return bool(self.waiting and free_slots) and len(self.rows) + len(self.waiting[0][1]) <= self.capacity

    def _retire(self, layout: Decode, steps: int) -> list[tuple[int, int, Completion]]:
        columns = layout.lengths[:, None] + torch.arange(1 - steps, 1, device=self.device)
        recent = self.tokens[layout.rows[:, None], columns].tolist()
        done = {}
        for place, (row, tokens) in enumerate(zip(self.rows, recent, strict=True)):
            end = next((offset for offset, token in enumerate(tokens) if token in self.options.end_ids), None)
            row.length += steps if end is None else end + 1
            if end is not None or row.length == self.requests[row.request].max_tokens:
                ids, logprobs = (buffer[place, : row.length].tolist() for buffer in (self.tokens, self.logprobs))
                done[place] = row.request, row.seed, Completion(ids, logprobs, end is not None)

        alive = len(self.rows) - len(done)
        holes = [place for place in done if place < alive]
        movers = [place for place in range(alive, len(self.rows)) if place not in done]
        if holes:
            targets, sources = torch.tensor([holes, movers], device=self.device)
            self.cache.move_rows(sources, targets, max(self.rows[place].length for place in movers))
            for buffer in (self.tokens, self.logprobs, self.uniforms):
                buffer[targets] = buffer[sources]
            for hole, mover in zip(holes, movers, strict=True):
                self.rows[hole] = self.rows[mover]
        del self.rows[alive:]
        return list(done.values())
