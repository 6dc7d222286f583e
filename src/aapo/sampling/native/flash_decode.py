"""Decoding with torch's flash kernel for CUDA, which reads the cache's pages where they lie."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.attention.varlen import AuxRequest, varlen_attn

from aapo.kernels.attention.flash import GROUPED_QUERIES, varlen_attn_takes, window_size, with_dense_heads
from aapo.kernels.attention.interface import AttentionParams
from aapo.sampling.native.kv_cache import Decode, PagedKernel

PAGE = 256  # the smallest that a block table may have
_MOST_SEQUENCES = 65535  # CUDA's limit on one axis of a kernel's grid


def flash_kernel() -> PagedKernel:
    has_block_tables = all(map(varlen_attn_takes, ("block_table", "seqused_k", "num_splits")))
    return attend_with_block_table if has_block_tables else attend_page_by_page


def attend_with_block_table(
    rows: Decode, layer: int, query: Tensor, key: Tensor, value: Tensor, scoring: AttentionParams
) -> Tensor:
    rows.cache.store(layer, rows.slots_R, key, value)
    keys, values = (stored.permute(1, 2, 0, 3) for stored in rows.cache.layers[layer])
    # Splitting the keys lets a few long rows fill the GPU. It is right only with grouped queries and no window:
    # otherwise the kernel writes every row's output over the first row's (pytorch#194167).
    can_split = query.shape[1] > key.shape[1] and not scoring.window
    output = varlen_attn(
        with_dense_heads(query.to(keys.dtype)),
        keys,
        values,
        rows.row_starts,
        rows.row_starts,  # required, though with pages only seqused_k is read
        max_q=1,
        max_k=rows.table_RW.shape[1] * rows.cache.page,
        scale=scoring.scale,
        # A single query needs no causal mask, and without one the kernel reads a key head once for all its queries.
        window_size=window_size(scoring) if scoring.window else (-1, -1),
        seqused_k=rows.lengths_R,
        block_table=rows.table_RW,
        num_splits=None if can_split else 1,
        **GROUPED_QUERIES,
    )
    assert isinstance(output, Tensor)
    return output


def attend_page_by_page(
    rows: Decode, layer: int, query: Tensor, key: Tensor, value: Tensor, scoring: AttentionParams
) -> Tensor:
    """For a torch without block tables. Each page is a sequence of its own, and a row's results are then merged."""
    rows.cache.store(layer, rows.slots_R, key, value)
    keys, values = (stored.flatten(1, 2).transpose(0, 1) for stored in rows.cache.layers[layer])
    # The G query heads that share a key head become G queries, so that a page is read once for them all.
    query_RGKD = query.to(keys.dtype).unflatten(1, (key.shape[1], -1)).transpose(1, 2)
    group, width = query_RGKD.shape[1], rows.table_RW.shape[1]
    rows_per_call = _MOST_SEQUENCES // (2 * width)
    outputs = []
    for start in range(0, len(query), rows_per_call):
        part = slice(start, start + rows_per_call)
        name = ("page bounds", start, group, scoring.window)
        if name not in rows.shared_by_layers:
            rows.shared_by_layers[name] = _page_bounds(rows, part, group, scoring.window)
        outputs.append(_attend_and_merge(query_RGKD[part], keys, values, rows.shared_by_layers[name], scoring.scale))
    merged = torch.cat(outputs) if len(outputs) > 1 else outputs[0]
    return merged.transpose(1, 2).flatten(1, 2)


@dataclass(frozen=True)
class _PageBounds:
    """Where each sequence's queries and keys begin, as `varlen_attn` takes them.

    There a sequence ends where the next begins. Pages lie anywhere, so a sequence without queries, which the kernel
    skips, leads from the end of each page to the start of the next.
    """

    queries: Tensor
    keys: Tensor
    is_empty_RW: Tensor


def _page_bounds(rows: Decode, part: slice, group: int, window: int | None) -> _PageBounds:
    table_RW, page, device = rows.table_RW[part], rows.cache.page, rows.cache.device
    ends_RW = rows.lengths_R[part, None] - page * torch.arange(table_RW.shape[1], device=device)
    starts_RW = ends_RW - window if window else torch.zeros_like(ends_RW)
    within_RW2 = torch.stack([starts_RW, ends_RW], -1).clamp(0, page)
    return _PageBounds(
        queries=((torch.arange(2 * table_RW.numel(), device=device) + 1) // 2 * group).int(),
        keys=(table_RW[..., None] * page + within_RW2).flatten().int(),
        is_empty_RW=within_RW2[..., 0] == within_RW2[..., 1],
    )


def _attend_and_merge(query_RGKD: Tensor, keys: Tensor, values: Tensor, bounds: _PageBounds, scale: float) -> Tensor:
    query_RWGKD = query_RGKD[:, None].expand(-1, bounds.is_empty_RW.shape[1], -1, -1, -1).contiguous()
    output, logsumexp = varlen_attn(
        query_RWGKD.flatten(0, 2),
        keys,
        values,
        bounds.queries,
        bounds.keys,
        max_q=query_RGKD.shape[1],
        max_k=PAGE,
        scale=scale,
        return_aux=AuxRequest(lse=True),
    )
    logsumexp_RWGK = logsumexp.T.reshape(query_RWGKD.shape[:-1])
    shares_RWGK = logsumexp_RWGK.masked_fill(bounds.is_empty_RW[..., None, None], -torch.inf).softmax(1)
    return (output.view(query_RWGKD.shape) * shares_RWGK[..., None]).sum(1).to(output.dtype)
