"""The paged KV cache, and the attention backends that use it: one for prefill and one for decode.

The cache is cut into blocks of a fixed number of tokens. A sequence's block table lists its blocks in order, and a
token's slot is its block's id times the block size, plus its offset in the block.

A tensor's suffix names its axes: R for a batch's rows, W for the entries of a block table, L for a row's cached tokens,
T for new tokens, H for query heads, K for key heads, G for the query heads that share a key head, and D for a
head's size.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from aapo.devices.profiles import device_profile
from aapo.kernels.attention.masked import attention_weights, masked_attention
from aapo.kernels.attention.types import AttentionParams, AttentionShape
from aapo.models.forward.packed import PackedBatch, PromptGroup, padded_tensor

# This takes a batch, a layer's index, and the new query, key and value. It stores the last two, and attends.
PagedKernel = Callable[["DecodeBatch", int, Tensor, Tensor, Tensor, AttentionParams], Tensor]


class KVCache:
    """Each layer's keys and values, as two tensors of shape [K, blocks, block size, D]. It starts with no blocks."""

    def __init__(
        self, layers: Mapping[int, AttentionShape], block_size: int, device: torch.device, dtype: torch.dtype
    ) -> None:
        self.block_size = block_size
        self.num_blocks = 0
        self.device = device
        self.layers = {
            layer: [
                torch.zeros(shape.num_kv_heads, 0, block_size, head_dim, device=device, dtype=dtype)
                for head_dim in (shape.head_dim, shape.value_head_dim)
            ]
            for layer, shape in layers.items()
        }

    def grow(self, num_blocks: int) -> None:
        """Enlarge the cache to `num_blocks`, one tensor at a time, so that little memory is held twice."""
        for pair in self.layers.values():
            for index, old in enumerate(pair):
                pair[index] = old.new_zeros(len(old), num_blocks, *old.shape[2:])  # Masked slots must not hold NaN.
                pair[index][:, : self.num_blocks] = old
        self.num_blocks = num_blocks

    def store(self, layer: int, slot_mapping_T: Tensor, key_TKD: Tensor, value_TKD: Tensor) -> None:
        """Write each token's key and value to its slot."""
        for stored, states in zip(self.layers[layer], (key_TKD, value_TKD), strict=True):
            stored.flatten(1, 2).index_copy_(1, slot_mapping_T, states.transpose(0, 1).to(stored.dtype))


class PrefillBatch(PackedBatch):
    """A packed batch of prompts that writes their keys and values to the cache as it attends.

    For each prompt, `block_tables` has the table of each sequence that continues it.
    """

    def __init__(
        self,
        cache: KVCache,
        prompts: Sequence[Sequence[int]],
        block_tables: Sequence[Sequence[Sequence[int]]],
        flash_layers: Collection[int] = (),
    ) -> None:
        super().__init__([PromptGroup(prompt) for prompt in prompts], cache.device, flash_layers)
        self.cache = cache
        block_size = cache.block_size
        token_indices: list[int] = []
        slots: list[int] = []
        for span, tables in zip(self.group_spans, block_tables, strict=True):
            # Full blocks are shared. The last one, which a sequence goes on to fill, is written once for each sequence.
            table_index_of = {block: index for table in tables for index, block in enumerate(table)}
            prompt_indices = [*range(span.prefix_length), *range(span.prompt.start, span.prompt.stop)]
            for block, index in table_index_of.items():
                in_block = prompt_indices[index * block_size : (index + 1) * block_size]
                token_indices += in_block
                slots += range(block * block_size, block * block_size + len(in_block))
        self._token_indices = padded_tensor(token_indices, cache.device)
        self._slot_mapping = padded_tensor(slots, cache.device)

    def attend(
        self, layer: int, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, params: AttentionParams
    ) -> Tensor:
        """Write the prompts' keys and values to the cache, and return the attention output as a `PackedBatch` does."""
        indices = self._token_indices
        self.cache.store(
            layer, self._slot_mapping, key_TKD.index_select(0, indices), value_TKD.index_select(0, indices)
        )
        return super().attend(layer, query_THD, key_TKD, value_TKD, params)


class DecodeBatch:
    """A batch with one new token in each row, which attends to the cache. Nothing here waits for the device."""

    def __init__(
        self, cache: KVCache, block_tables_RW: Tensor, positions_R: Tensor, kernels: Mapping[int, PagedKernel]
    ) -> None:
        self.cache = cache
        self.block_tables_RW = block_tables_RW
        self.positions_R = positions_R
        self._kernels = kernels
        self._bias_by_window: dict[int | None, Tensor] = {}
        self._indices_by_heads: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}

    def attend(
        self, layer: int, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, params: AttentionParams
    ) -> Tensor:
        """Store the new keys and values, and attend with the layer's kernel, or in plain torch if it has none."""
        fallback = DecodeBatch.attend_on_cpu if query_THD.is_cpu else DecodeBatch.attend_by_gathering
        kernel = self._kernels.get(layer, fallback)
        return kernel(self, layer, query_THD, key_TKD, value_TKD, params)

    def attend_by_gathering(
        self, layer: int, query: Tensor, key: Tensor, value: Tensor, params: AttentionParams
    ) -> Tensor:
        """Store the new keys and values, and attend in plain torch to a gathered copy of each row's blocks.

        It takes as many rows at once as memory allows, and works on any device.
        """
        self.cache.store(layer, self.slot_mapping_R, key, value)
        bias_RL = self._mask_bias(params.window)
        outputs = []
        for chunk, tables, bias in _split_rows(
            (query, self.block_tables_RW, bias_RL), bias_RL.shape[1] * key[0].numel()
        ):
            keys, values = (
                stored.index_select(1, tables.flatten()).view(len(stored), *bias.shape, -1).transpose(0, 1)
                for stored in self.cache.layers[layer]
            )
            outputs.append(masked_attention(chunk[:, None], keys, values, bias[:, None], params)[:, 0])
        return torch.cat(outputs) if len(outputs) > 1 else outputs[0]

    def attend_on_cpu(self, layer: int, query: Tensor, key: Tensor, value: Tensor, params: AttentionParams) -> Tensor:
        """Store the new keys and values, and attend to the cache in plain torch, in a way that suits a CPU.

        Only the keys are gathered into a copy. `embedding_bag` sums the values where they lie.
        """
        self.cache.store(layer, self.slot_mapping_R, key, value)
        keys, values = (stored.flatten(0, 2) for stored in self.cache.layers[layer])
        key_indices_RKL, value_indices_RKGL = self._flat_indices(key.shape[1], query.shape[1] // key.shape[1])
        bias_RL = self._mask_bias(params.window)[:, : key_indices_RKL.shape[-1]]
        chunks = _split_rows((query, key_indices_RKL, value_indices_RKGL, bias_RL), bias_RL.shape[1] * key[0].numel())
        outputs = []
        for chunk, key_indices, value_indices, bias in chunks:
            keys_RKLD = keys.index_select(0, key_indices.flatten()).unflatten(0, key_indices.shape).float()
            scores = (chunk.float() * params.scale).reshape(*value_indices.shape[:3], -1) @ keys_RKLD.mT
            weights = attention_weights(scores[:, :, None], bias[:, None, None, None], params).flatten(0, 3)
            bags = value_indices.flatten(0, 2)
            outputs.append(embedding_bag(bags, values, mode="sum", per_sample_weights=weights.to(values.dtype)))
        return torch.cat(outputs).unflatten(0, query.shape[:2]).to(query.dtype)

    @cached_property
    def slot_mapping_R(self) -> Tensor:
        """The slot of each row's new token."""
        block_size = self.cache.block_size
        blocks_R = self.block_tables_RW.gather(1, self.positions_R[:, None] // block_size)[:, 0]
        return (self.positions_R % block_size).add_(blocks_R, alpha=block_size)

    def _flat_indices(self, num_key_heads: int, group_size: int) -> tuple[Tensor, Tensor]:
        """Return where each row's tokens lie in a flattened layer: for each key head, and for each query head."""
        if (num_key_heads, group_size) not in self._indices_by_heads:
            block_size = self.cache.block_size
            longest = int(self.positions_R.max()) + 1
            all_slots = self.block_tables_RW[:, :, None] * block_size + torch.arange(block_size)
            slots_RL = all_slots.flatten(1)[:, :longest]
            indices_RKL = slots_RL[:, None] + torch.arange(num_key_heads)[:, None] * self.cache.num_blocks * block_size
            indices_RKGL = indices_RKL[:, :, None].repeat(1, 1, group_size, 1)
            self._indices_by_heads[num_key_heads, group_size] = indices_RKL, indices_RKGL
        return self._indices_by_heads[num_key_heads, group_size]

    def _mask_bias(self, window: int | None) -> Tensor:
        """Return an [R, L] mask to add to the scores, which is 0 where a row may attend and -inf elsewhere."""
        if window not in self._bias_by_window:
            key_positions = torch.arange(
                self.block_tables_RW.shape[1] * self.cache.block_size, device=self.cache.device
            )
            distances = self.positions_R[:, None] - key_positions
            is_visible = (distances >= 0) & (distances < window) if window else distances >= 0
            self._bias_by_window[window] = torch.where(is_visible, 0.0, -torch.inf)
        return self._bias_by_window[window]


def _split_rows(tensors: Sequence[Tensor], elements_per_row: int) -> list[tuple[Tensor, ...]]:
    """Split the tensors alike along their rows, into chunks whose gathered keys fit the device's limit."""
    rows = max(1, device_profile(tensors[0].device).chunk_elements // elements_per_row)
    return list(zip(*(tensor.split(rows) for tensor in tensors), strict=True))
