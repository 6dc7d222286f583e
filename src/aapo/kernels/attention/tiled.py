"""Attention over a packed row on any device, with any scoring, in memory that is linear in its length.

The queries are cut into tiles, whatever blocks they belong to. A tile reads only the keys that one of its
queries can see. As many tiles as fit go into one call, and its scores are computed again for the gradient.
"""

from collections.abc import Iterator

import numpy
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from aapo.devices.profiles import device_profile
from aapo.kernels.attention.interface import AttentionParams, masked_attention
from aapo.kernels.attention.spans import Span

TILE = 128
_CPU_SCORES = 1 << 21  # there a call is cheap, and the padding between unlike tiles is not


class TiledAttention:
    def __init__(self, spans: list[Span], tokens: int, device: torch.device) -> None:
        self.device, self.traits = device, device_profile(device)
        self.length = -(-tokens // TILE) * TILE
        # A token sees its own block up to itself, its prompt and the stem. Padding is in a block of its own.
        self.index = numpy.arange(self.length)
        self.block_start = self.index.copy()
        self.prompt_start, self.prompt_stop = numpy.zeros((2, self.length), dtype=self.index.dtype)
        for span in spans:
            self.block_start[span.prompt] = span.prompt.start
            for block in span.completions:
                self.block_start[block] = block.start
                self.prompt_start[block], self.prompt_stop[block] = span.prompt.start, span.prompt.stop
        self.stem = numpy.where(self.index < spans[-1].stem, 0, spans[-1].stem)
        self.position = self.index - self.block_start + self.prompt_stop - self.prompt_start + self.stem
        self._calls: dict[tuple[int | None, int], list[_Call]] = {}

    def __call__(self, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, scoring: AttentionParams) -> Tensor:
        tokens, heads, _ = query_THD.shape
        if (scoring.window, heads) not in self._calls:
            self._calls[scoring.window, heads] = self._plan(scoring.window, heads, tokens)
        calls = self._calls[scoring.window, heads]
        padded = pad(query_THD, (0, 0, 0, 0, 0, self.length - tokens)) if tokens < self.length else query_THD
        tiles = padded.unflatten(0, (-1, TILE))
        outputs = [
            checkpoint(call, query, key_TKD, value_TKD, scoring, use_reentrant=False, preserve_rng_state=False)
            for call, query in zip(calls, tiles.split([call.tiles for call in calls]), strict=True)
        ]
        return (torch.cat(outputs) if len(outputs) > 1 else outputs[0]).flatten(0, 1)[:tokens]

    def _plan(self, window: int | None, heads: int, tokens: int) -> "list[_Call]":
        batches = list(self._batches(window, heads))
        calls, start = [], 0
        for batch in batches:
            keys = numpy.full((len(batch), self._width(batch)), self.length)  # after every query, so never seen
            for row, reads in zip(keys, batch, strict=True):
                row[: len(reads)] = reads
            of_keys = [keys.clip(max=tokens - 1), keys, self.position[keys.clip(max=self.length - 1)]]
            facts = (self.index, self.position, self.block_start, self.prompt_start, self.prompt_stop, self.stem)
            of_queries = [fact[start : start + len(batch) * TILE].reshape(-1, TILE) for fact in facts]
            tables = (torch.from_numpy(numpy.stack(one)).to(self.device) for one in (of_queries, of_keys))
            calls.append(_Call(*tables, window=window, keeps_bias=len(batches) == 1))
            start += len(batch) * TILE
        return calls

    def _batches(self, window: int | None, heads: int) -> Iterator[list[numpy.ndarray]]:
        """For each call, the keys that each of its tiles reads."""
        budget = _CPU_SCORES if self.device.type == "cpu" else self.traits.chunk_elements
        reach = window or self.length
        batch: list[numpy.ndarray] = []
        for first in range(0, self.length, TILE):
            # Whatever a tile sees outside itself belongs to its first token's block, prompt or stem.
            prompt = self.index[self.prompt_start[first] : self.prompt_stop[first]][-reach:]
            stem = self.index[: self.stem[first]][-reach:]
            reads = numpy.r_[stem, prompt, max(self.block_start[first], first - reach) : first + TILE]
            if batch and (len(batch) + 1) * TILE * heads * self._width([*batch, reads]) > budget:
                yield batch
                batch = []
            batch.append(reads)
        yield batch

    def _width(self, batch: list[numpy.ndarray]) -> int:
        return self.traits.padded(-(-max(map(len, batch)) // 16) * 16)


class _Call:
    def __init__(self, of_queries_6BQ: Tensor, of_keys_3BL: Tensor, *, window: int | None, keeps_bias: bool) -> None:
        self.of_queries, self.of_keys, self.window = of_queries_6BQ, of_keys_3BL, window
        self.tiles = of_keys_3BL.shape[1]
        self.kept_bias = self._bias() if keeps_bias else None  # those of many calls would be quadratic

    def __call__(self, query_BQHD: Tensor, key_TKD: Tensor, value_TKD: Tensor, scoring: AttentionParams) -> Tensor:
        reads = self.of_keys[0].flatten()
        key, value = (
            states.float().index_select(0, reads).unflatten(0, (self.tiles, -1)).transpose(1, 2)
            for states in (key_TKD, value_TKD)
        )
        bias = self._bias() if self.kept_bias is None else self.kept_bias
        return masked_attention(query_BQHD, key, value, bias, scoring)

    def _bias(self) -> Tensor:
        query, position, block_start, prompt_start, prompt_stop, stem = self.of_queries[..., None]
        _, key, key_position = self.of_keys[:, :, None]
        visible = ((block_start <= key) & (key <= query)) | ((prompt_start <= key) & (key < prompt_stop)) | (key < stem)
        if self.window:
            visible &= key_position > position - self.window
        return torch.where(visible, 0.0, -torch.inf)
