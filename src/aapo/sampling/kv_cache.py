"""Keys and values of a batch being sampled: each prompt once, and each row's own tokens."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from aapo.models.attention import Scoring
from aapo.models.packed import Branches, Pack
from aapo.sampling.cpu_decode import Kernel, find_kernel


@dataclass(frozen=True)
class CacheShape:
    slots: int  # prompts held at once
    prompt_tokens: int
    rows: int
    row_tokens: int


class KVCache:
    """For each layer, [slots or rows, K, tokens, D] keys and values, allocated once."""

    def __init__(self, shape: CacheShape) -> None:
        self.shape = shape
        self.prompts: dict[int, list[Tensor]] = {}
        self.rows: dict[int, list[Tensor]] = {}
        self._cleared = 0

    def store_prompt(self, layer: int, slot: int, key_TKD: Tensor, value_TKD: Tensor) -> None:
        if layer not in self.prompts:
            shape, pair = self.shape, (key_TKD, value_TKD)
            self.prompts[layer] = [x.new_zeros(shape.slots, x.shape[1], shape.prompt_tokens, x.shape[2]) for x in pair]
            self.rows[layer] = [x.new_empty(shape.rows, x.shape[1], shape.row_tokens, x.shape[2]) for x in pair]
        for stored, states in zip(self.prompts[layer], (key_TKD, value_TKD), strict=True):
            stored[slot, :, : len(states)] = states.transpose(0, 1)

    def reach(self, tokens: int) -> None:
        """Masked places must hold numbers. Clearing them as needed leaves unreached memory untouched."""
        if tokens > self._cleared:
            for stored in self._row_tensors():
                stored[:, :, self._cleared : tokens + 64] = 0
            self._cleared = tokens + 64

    def move_rows(self, sources: Tensor, targets: Tensor, tokens: int) -> None:
        for stored in self._row_tensors():
            stored[targets, :, :tokens] = stored[sources, :, :tokens]

    def _row_tensors(self) -> list[Tensor]:
        return [stored for pair in self.rows.values() for stored in pair]


class Prefill(Pack):
    """New prompts, whose keys and values are kept as they pass."""

    def __init__(self, cache: KVCache, prompts: dict[int, Sequence[int]], device: torch.device) -> None:
        super().__init__([Branches(prompt) for prompt in prompts.values()], device)
        self.cache, self.slots = cache, list(prompts)

    def attend(self, layer: int, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, scoring: Scoring) -> Tensor:
        for slot, span in zip(self.slots, self.spans, strict=True):
            self.cache.store_prompt(layer, slot, key_TKD[span.prompt], value_TKD[span.prompt])
        return super().attend(layer, query_THD, key_TKD, value_TKD, scoring)


class Decode:
    """One new token for each row. The rows of a prompt read its keys in a single product."""

    def __init__(
        self,
        cache: KVCache,
        slots: list[int],
        prompt_lengths: list[int],
        lengths: list[int],
        device: torch.device,
    ) -> None:
        taken = dict.fromkeys(slots, 0)
        places = []
        for slot in slots:
            places.append(taken[slot])
            taken[slot] += 1
        self.cache = cache
        self.slot_count, self.width = max(slots) + 1, max(taken.values())
        self.prompt_tokens, self.row_tokens = max(prompt_lengths), max(lengths)
        table = torch.tensor([range(len(slots)), slots, places, prompt_lengths, lengths], device=device)
        self.rows, self.slots, self.places, self.prompt_lengths, self.lengths = table
        self._biases: dict[int | None, Tensor] = {}

    def advance(self) -> Tensor:
        """Make room for the tokens about to be fed. Returns their positions."""
        self.columns, self.lengths = self.lengths, self.lengths + 1
        self.row_tokens += 1
        self.cache.reach(self.row_tokens)
        self._biases.clear()
        return self.prompt_lengths + self.columns

    def attend(self, layer: int, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, scoring: Scoring) -> Tensor:
        if scoring.softcap is None and (kernel := find_kernel(query_THD, key_TKD, value_TKD)):
            return self._attend_by(kernel, layer, [query_THD, key_TKD, value_TKD], scoring)
        keys, values = (stored[: len(self.rows), :, : self.row_tokens] for stored in self.cache.rows[layer])
        prompt_keys, prompt_values = (
            stored[: self.slot_count, :, : self.prompt_tokens] for stored in self.cache.prompts[layer]
        )
        keys[self.rows, :, self.columns] = key_TKD
        values[self.rows, :, self.columns] = value_TKD

        # R query heads share each of the K key heads.
        query_TKRD = (query_THD * scoring.scale).unflatten(1, (keys.shape[1], -1))
        scores = torch.cat([self._by_prompt(query_TKRD, prompt_keys.mT), query_TKRD @ keys.mT], -1)
        weights = (scoring.capped(scores) + self._bias(scoring.window)).softmax(-1).to(values.dtype)
        on_prompt, on_row = weights.split([self.prompt_tokens, self.row_tokens], -1)
        return (on_row @ values + self._by_prompt(on_prompt, prompt_values)).flatten(1, 2)

    def _attend_by(self, kernel: Kernel, layer: int, states: list[Tensor], scoring: Scoring) -> Tensor:
        query, key, value = (one.contiguous() for one in states)
        rooms = self.cache.shape.prompt_tokens, self.cache.shape.row_tokens
        scratch = torch.empty(*key.shape[:2], sum(rooms), dtype=torch.float32)
        output = torch.empty(query.shape, dtype=torch.float32)
        tensors = [self.slots, self.prompt_lengths, self.columns, query, key, value]
        tensors += [*self.cache.prompts[layer], *self.cache.rows[layer], scratch, output]
        kernel(len(query), *rooms, scoring.window or 0, scoring.scale, *(one.data_ptr() for one in tensors))
        return output.to(value.dtype)

    def _by_prompt(self, left_TKRX: Tensor, right_SKXY: Tensor) -> Tensor:
        """Multiply each row by its own prompt's matrix."""
        _, heads, repeats, size = left_TKRX.shape
        grid = left_TKRX.new_zeros(self.slot_count, heads, self.width, repeats, size)
        grid[self.slots, :, self.places] = left_TKRX
        product = grid.flatten(2, 3) @ right_SKXY
        return product.unflatten(2, (self.width, repeats))[self.slots, :, self.places]

    def _bias(self, window: int | None) -> Tensor:
        if window not in self._biases:
            device, prompt, column = self.rows.device, self.prompt_lengths[:, None], self.columns[:, None]
            in_prompt = torch.arange(self.prompt_tokens, device=device)
            in_row = torch.arange(self.row_tokens, device=device)
            hidden = torch.cat([in_prompt >= prompt, in_row > column], -1)
            if window is not None:
                hidden |= torch.cat([prompt + column - in_prompt, column - in_row], -1) >= window
            self._biases[window] = torch.where(hidden, -torch.inf, 0.0)[:, None, None]
        return self._biases[window]
