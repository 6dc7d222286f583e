"""Keys and values of the rows being sampled, in pages, and the two layouts that attend through them."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from aapo.devices.profiles import device_profile
from aapo.kernels.attention.interface import AttentionParams, AttentionShape, attention_weights, masked_attention
from aapo.models.forward.packed import PackedBatch, PromptGroup, padded_tensor

# Stores a layer's new keys and values, and attends.
PagedKernel = Callable[["Decode", int, Tensor, Tensor, Tensor, AttentionParams], Tensor]


class KVCache:
    """For each layer, [K, pages, tokens of a page, D] keys and values."""

    def __init__(
        self, layers: Mapping[int, AttentionShape], page: int, device: torch.device, dtype: torch.dtype
    ) -> None:
        self.page, self.pages, self.device = page, 0, device
        self.layers = {
            layer: [
                torch.zeros(heads.keys, 0, page, size, device=device, dtype=dtype)
                for size in (heads.size, heads.value_size)
            ]
            for layer, heads in layers.items()
        }

    def grow(self, pages: int) -> None:
        """One tensor at a time, so that little is held twice. Masked places must hold numbers, hence the zeros."""
        for pair in self.layers.values():
            for index, old in enumerate(pair):
                pair[index] = old.new_zeros(len(old), pages, *old.shape[2:])
                pair[index][:, : self.pages] = old
        self.pages = pages

    def store(self, layer: int, slots_T: Tensor, key_TKD: Tensor, value_TKD: Tensor) -> None:
        for stored, states in zip(self.layers[layer], (key_TKD, value_TKD), strict=True):
            stored.flatten(1, 2).index_copy_(1, slots_T, states.transpose(0, 1).to(stored.dtype))


class Prefill(PackedBatch):
    """New prompts, whose keys and values are kept as they pass. `tables` has the pages of each prompt's rows."""

    def __init__(
        self,
        cache: KVCache,
        prompts: Sequence[Sequence[int]],
        tables: Sequence[Sequence[Sequence[int]]],
        flash_layers: Collection[int] = (),
    ) -> None:
        super().__init__([PromptGroup(prompt) for prompt in prompts], cache.device, flash_layers)
        self.cache = cache
        sources: list[int] = []
        slots: list[int] = []
        for span, rows in zip(self.of_trees, tables, strict=True):
            # Whole pages are shared. The last one, which a row goes on to fill, is written for each.
            places = {page: place for pages in rows for place, page in enumerate(pages)}
            prompt = [*range(span.stem), *range(span.prompt.start, span.prompt.stop)]
            for page, place in places.items():
                tokens = prompt[place * cache.page : (place + 1) * cache.page]
                sources += tokens
                slots += range(page * cache.page, page * cache.page + len(tokens))
        self.sources, self.slots = (padded_tensor(values, cache.device) for values in (sources, slots))

    def attend(
        self, layer: int, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, scoring: AttentionParams
    ) -> Tensor:
        self.cache.store(layer, self.slots, *(one.index_select(0, self.sources) for one in (key_TKD, value_TKD)))
        return super().attend(layer, query_THD, key_TKD, value_TKD, scoring)


class Decode:
    """One new token for each of R rows, whose pages stand in a table of width W. Nothing here waits for the device."""

    def __init__(
        self, cache: KVCache, table_RW: Tensor, positions_R: Tensor, kernels: Mapping[int, PagedKernel]
    ) -> None:
        self.cache, self.table_RW, self.positions_R, self.kernels = cache, table_RW, positions_R, kernels
        self.shared_by_layers: dict[Hashable, Any] = {}  # what a kernel works out once for all of them
        self._biases: dict[int | None, Tensor] = {}
        self._places: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}

    def attend(
        self, layer: int, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, scoring: AttentionParams
    ) -> Tensor:
        without_kernel = Decode.attend_on_cpu if query_THD.is_cpu else Decode.attend_plainly
        return self.kernels.get(layer, without_kernel)(self, layer, query_THD, key_TKD, value_TKD, scoring)

    def attend_plainly(self, layer: int, query: Tensor, key: Tensor, value: Tensor, scoring: AttentionParams) -> Tensor:
        """On a copy of each row's pages, for as many rows at once as memory allows."""
        self.cache.store(layer, self.slots_R, key, value)
        bias_RL = self._bias(scoring.window)
        rows = max(1, device_profile(query.device).chunk_elements // (bias_RL.shape[1] * key[0].numel()))
        outputs = []
        for part, table, bias in zip(*(one.split(rows) for one in (query, self.table_RW, bias_RL)), strict=True):
            keys, values = (
                stored.index_select(1, table.flatten()).view(len(stored), *bias.shape, -1).transpose(0, 1)
                for stored in self.cache.layers[layer]
            )
            outputs.append(masked_attention(part[:, None], keys, values, bias[:, None], scoring)[:, 0])
        return torch.cat(outputs) if len(outputs) > 1 else outputs[0]

    def attend_on_cpu(self, layer: int, query: Tensor, key: Tensor, value: Tensor, scoring: AttentionParams) -> Tensor:
        """Only the keys are copied: the values are summed where they lie, as a bag of embeddings."""
        self.cache.store(layer, self.slots_R, key, value)
        keys, values = (stored.flatten(0, 2) for stored in self.cache.layers[layer])
        places_RKL, bags_RKQL = self._places_in_tables(key.shape[1], query.shape[1] // key.shape[1])
        bias_RL = self._bias(scoring.window)[:, : places_RKL.shape[-1]]
        rows = max(1, device_profile(query.device).chunk_elements // (bias_RL.shape[1] * key[0].numel()))
        outputs = []
        for part, places, bags, bias in zip(
            *(one.split(rows) for one in (query, places_RKL, bags_RKQL, bias_RL)), strict=True
        ):
            own_RKLD = keys.index_select(0, places.flatten()).unflatten(0, places.shape).float()
            scores = (part.float() * scoring.scale).reshape(*bags.shape[:3], -1) @ own_RKLD.mT
            weights = attention_weights(scores[:, :, None], bias[:, None, None, None], scoring).flatten(0, 3)
            outputs.append(
                embedding_bag(bags.flatten(0, 2), values, mode="sum", per_sample_weights=weights.to(values.dtype))
            )
        return torch.cat(outputs).unflatten(0, query.shape[:2]).to(query.dtype)

    @cached_property
    def slots_R(self) -> Tensor:
        """Where the new tokens go."""
        page = self.table_RW.gather(1, self.positions_R[:, None] // self.cache.page)[:, 0]
        return (self.positions_R % self.cache.page).add_(page, alpha=self.cache.page)

    @cached_property
    def lengths_R(self) -> Tensor:
        return (self.positions_R + 1).int()

    @cached_property
    def row_starts(self) -> Tensor:
        return torch.arange(len(self.table_RW) + 1, dtype=torch.int32, device=self.cache.device)

    def _places_in_tables(self, heads: int, repeats: int) -> tuple[Tensor, Tensor]:
        """Where each row's tokens lie in a flattened layer, for each key head and for each of its query heads."""
        if (heads, repeats) not in self._places:
            page, longest = self.cache.page, int(self.positions_R.max()) + 1
            slots_RL = (self.table_RW[:, :, None] * page + torch.arange(page)).flatten(1)[:, :longest]
            places = slots_RL[:, None] + torch.arange(heads)[:, None] * self.cache.pages * page
            self._places[heads, repeats] = places, places[:, :, None].repeat(1, 1, repeats, 1)
        return self._places[heads, repeats]

    def _bias(self, window: int | None) -> Tensor:
        if window not in self._biases:
            places = torch.arange(self.table_RW.shape[1] * self.cache.page, device=self.cache.device)
            ages = self.positions_R[:, None] - places
            self._biases[window] = torch.where((ages >= 0) & (ages < window) if window else ages >= 0, 0.0, -torch.inf)
        return self._biases[window]
