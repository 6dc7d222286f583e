"""Attention over a packed row on any device, with any `AttentionParams`, in memory that is linear in the row's length.

The queries are cut into tiles, whatever blocks they belong to. A tile reads only the keys that one of its queries can
see. As many tiles as fit in memory are computed as one batch, and its scores are recomputed in the backward pass.
"""

from collections.abc import Iterator

import numpy
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from aapo.devices.profiles import device_profile
from aapo.kernels.attention.masked import masked_attention
from aapo.kernels.attention.types import AttentionParams, Span

_TILE_SIZE = 128
# Batches are small on a CPU, where a call is cheap and padding tiles to the same number of keys is not.
_MAX_SCORES_ON_CPU = 1 << 21


class TiledAttention:
    """Computes attention over one packed row, a batch of tiles at a time. Layers of one shape share their batches."""

    def __init__(self, spans: list[Span], num_tokens: int, device: torch.device) -> None:
        self.device, self.profile = device, device_profile(device)
        self.padded_length = _round_up(num_tokens, _TILE_SIZE)
        # These arrays have an entry for each token. A token sees the shared prefix, its prompt, and its own block up
        # to itself. Each padding token is a block of its own.
        self.index = numpy.arange(self.padded_length)
        self.block_start = self.index.copy()
        self.prompt_start, self.prompt_stop = numpy.zeros_like(self.index), numpy.zeros_like(self.index)
        for span in spans:
            self.block_start[span.prompt] = span.prompt.start
            for block in span.completions:
                self.block_start[block] = block.start
                self.prompt_start[block], self.prompt_stop[block] = span.prompt.start, span.prompt.stop
        self.prefix_stop = numpy.where(self.index < spans[-1].prefix_length, 0, spans[-1].prefix_length)
        self.position = self.index - self.block_start + self.prompt_stop - self.prompt_start + self.prefix_stop
        self._batches: dict[tuple[int | None, int], list[_TileBatch]] = {}

    def __call__(self, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, params: AttentionParams) -> Tensor:
        num_tokens, num_heads, _ = query_THD.shape
        if (params.window, num_heads) not in self._batches:
            self._batches[params.window, num_heads] = self._make_batches(params.window, num_heads, num_tokens)
        batches = self._batches[params.window, num_heads]
        if num_tokens < self.padded_length:
            query_THD = pad(query_THD, (0, 0, 0, 0, 0, self.padded_length - num_tokens))
        queries = query_THD.unflatten(0, (-1, _TILE_SIZE)).split([batch.num_tiles for batch in batches])
        outputs = [
            checkpoint(batch, query, key_TKD, value_TKD, params, use_reentrant=False, preserve_rng_state=False)
            for batch, query in zip(batches, queries, strict=True)
        ]
        output = torch.cat(outputs) if len(outputs) > 1 else outputs[0]
        return output.flatten(0, 1)[:num_tokens]

    def _make_batches(self, window: int | None, num_heads: int, num_tokens: int) -> "list[_TileBatch]":
        """Return the batches of tiles, each with the index tables from which it gathers keys and builds its mask."""
        groups = list(self._group_tiles(window, num_heads))
        per_token = self.index, self.position, self.block_start, self.prompt_start, self.prompt_stop, self.prefix_stop
        batches = []
        start = 0
        for keys_of_tiles in groups:
            stop = start + len(keys_of_tiles) * _TILE_SIZE
            query_table = numpy.stack([array[start:stop].reshape(-1, _TILE_SIZE) for array in per_token])
            # The index that pads a tile's keys lies after every query, so the causal mask hides it.
            keys = numpy.full((len(keys_of_tiles), self._padded_key_count(keys_of_tiles)), self.padded_length)
            for row, tile_keys in zip(keys, keys_of_tiles, strict=True):
                row[: len(tile_keys)] = tile_keys
            key_positions = self.position[keys.clip(max=self.padded_length - 1)]
            key_table = numpy.stack([keys.clip(max=num_tokens - 1), keys, key_positions])
            tables = (torch.from_numpy(table).to(self.device) for table in (query_table, key_table))
            # Keeping the masks of many batches would take quadratic memory.
            batches.append(_TileBatch(*tables, window=window, keep_bias=len(groups) == 1))
            start = stop
        return batches

    def _group_tiles(self, window: int | None, num_heads: int) -> Iterator[list[numpy.ndarray]]:
        """Yield groups of consecutive query tiles, each small enough for its attention scores to fit in memory.

        A group is a list with an array for each of its tiles, which holds the indices of the keys that the tile reads.
        """
        max_scores = _MAX_SCORES_ON_CPU if self.device.type == "cpu" else self.profile.chunk_elements
        lookback = window or self.padded_length
        group: list[numpy.ndarray] = []
        for first in range(0, self.padded_length, _TILE_SIZE):
            # Whatever a tile sees outside itself is in its first token's block or prompt, or in the shared prefix.
            prefix = self.index[: self.prefix_stop[first]][-lookback:]
            prompt = self.index[self.prompt_start[first] : self.prompt_stop[first]][-lookback:]
            keys = numpy.r_[prefix, prompt, max(self.block_start[first], first - lookback) : first + _TILE_SIZE]
            scores = (len(group) + 1) * _TILE_SIZE * num_heads * self._padded_key_count([*group, keys])
            if group and scores > max_scores:
                yield group
                group = []
            group.append(keys)
        yield group

    def _padded_key_count(self, keys_of_tiles: list[numpy.ndarray]) -> int:
        """Return the number of keys to which each tile of a batch is padded."""
        return self.profile.padded_size(_round_up(max(map(len, keys_of_tiles)), 16))


class _TileBatch:
    """B tiles of Q queries and L keys each, which one call of `masked_attention` computes."""

    def __init__(self, query_table_6BQ: Tensor, key_table_3BL: Tensor, *, window: int | None, keep_bias: bool) -> None:
        self.query_table, self.key_table, self.window = query_table_6BQ, key_table_3BL, window
        self.num_tiles = key_table_3BL.shape[1]
        self.kept_bias = self._make_bias() if keep_bias else None

    def __call__(self, query_BQHD: Tensor, key_TKD: Tensor, value_TKD: Tensor, params: AttentionParams) -> Tensor:
        """Gather each tile's keys and values from the whole row, and return the tiles' attention output."""
        key_indices = self.key_table[0].flatten()
        key, value = (
            states.float().index_select(0, key_indices).unflatten(0, (self.num_tiles, -1)).transpose(1, 2)
            for states in (key_TKD, value_TKD)
        )
        bias = self._make_bias() if self.kept_bias is None else self.kept_bias
        return masked_attention(query_BQHD, key, value, bias, params)

    def _make_bias(self) -> Tensor:
        """Return the additive mask, [B, Q, L], which is 0 where a query sees a key and minus infinity elsewhere."""
        query, position, block_start, prompt_start, prompt_stop, prefix_stop = self.query_table[..., None]
        _, key, key_position = self.key_table[:, :, None]
        is_visible = (block_start <= key) & (key <= query)
        is_visible |= (prompt_start <= key) & (key < prompt_stop)
        is_visible |= key < prefix_stop
        if self.window:
            is_visible &= key_position > position - self.window
        return torch.where(is_visible, 0.0, -torch.inf)


def _round_up(size: int, multiple: int) -> int:
    return (size + multiple - 1) // multiple * multiple
