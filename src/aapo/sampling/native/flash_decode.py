"""Paged attention on CUDA with torch's flash kernel, which reads the cache's blocks in place.

The tensors' suffixes are those of kv_cache.py.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.attention.varlen import AuxRequest, varlen_attn

from aapo.kernels.attention.flash import GQA_KWARGS, varlen_attn_accepts, window_size, with_aligned_heads
from aapo.kernels.attention.types import AttentionParams
from aapo.sampling.native.kv_cache import DecodeBatch, PagedKernel

BLOCK_SIZE = 256  # The kernel's block tables allow no smaller blocks.
_MAX_SEQUENCES_PER_CALL = 65535  # This is CUDA's limit on one axis of a kernel's grid.


def choose_flash_kernel() -> PagedKernel:
    """Return the best way to call the flash kernel that the installed torch allows."""
    has_block_tables = all(varlen_attn_accepts(name) for name in ("block_table", "seqused_k", "num_splits"))
    return attend_with_block_table if has_block_tables else attend_block_by_block


def attend_with_block_table(
    batch: DecodeBatch, layer: int, query: Tensor, key: Tensor, value: Tensor, params: AttentionParams
) -> Tensor:
    """Store the new keys and values, and attend in one call of the kernel, which follows the block tables itself."""
    batch.cache.store(layer, batch.slot_mapping_R, key, value)
    keys, values = (stored.permute(1, 2, 0, 3) for stored in batch.cache.layers[layer])
    # Splitting the keys lets a few long sequences fill the GPU. It is right only with grouped queries and no window:
    # otherwise the kernel writes every row's output over the first row's (pytorch#194167).
    can_split = query.shape[1] > key.shape[1] and not params.window
    output = varlen_attn(
        with_aligned_heads(query.to(keys.dtype)),
        keys,
        values,
        batch.cu_seqlens_q,
        batch.cu_seqlens_q,  # The keys' offsets are required, though with block tables only seqused_k is read.
        max_q=1,
        max_k=batch.block_tables_RW.shape[1] * batch.cache.block_size,
        scale=params.scale,
        # A single query needs no causal mask, and without one the kernel reads a key head once for all its queries.
        window_size=window_size(params) if params.window else (-1, -1),
        seqused_k=batch.seq_lens_R,
        block_table=batch.block_tables_RW,
        num_splits=None if can_split else 1,
        **GQA_KWARGS,
    )
    assert isinstance(output, Tensor)
    return output


def attend_block_by_block(
    batch: DecodeBatch, layer: int, query: Tensor, key: Tensor, value: Tensor, params: AttentionParams
) -> Tensor:
    """Store the new keys and values, attend to each block as if it were a sequence, and merge each row's results.

    This is for a torch whose kernel takes no block tables.
    """
    batch.cache.store(layer, batch.slot_mapping_R, key, value)
    keys, values = (stored.flatten(1, 2).transpose(0, 1) for stored in batch.cache.layers[layer])
    # The G query heads that share a key head become G queries, so that a block is read once for them all.
    query_RGKD = query.to(keys.dtype).unflatten(1, (key.shape[1], -1)).transpose(1, 2)
    group_size = query_RGKD.shape[1]
    rows_per_call = _MAX_SEQUENCES_PER_CALL // (2 * batch.block_tables_RW.shape[1])
    outputs = []
    for start in range(0, len(query), rows_per_call):
        rows = slice(start, start + rows_per_call)
        name = ("block bounds", start, group_size, params.window)
        if name not in batch.shared_by_layers:
            batch.shared_by_layers[name] = _find_block_bounds(batch, rows, group_size, params.window)
        outputs.append(_attend_and_merge(query_RGKD[rows], keys, values, batch.shared_by_layers[name], params.scale))
    merged = torch.cat(outputs) if len(outputs) > 1 else outputs[0]
    return merged.transpose(1, 2).flatten(1, 2)


@dataclass(frozen=True)
class _BlockBounds:
    """Where each block's queries and keys begin, in the form in which `varlen_attn` takes its sequences.

    There a sequence ends where the next begins. Blocks lie anywhere, so a sequence without queries, which the kernel
    skips, leads from the end of each block to the start of the next.
    """

    cu_seqlens_q: Tensor
    cu_seqlens_k: Tensor
    is_empty_RW: Tensor


def _find_block_bounds(batch: DecodeBatch, rows: slice, group_size: int, window: int | None) -> _BlockBounds:
    """Return the part of each block that these rows attend to, given their lengths and the sliding window."""
    block_size, device = batch.cache.block_size, batch.cache.device
    block_tables_RW = batch.block_tables_RW[rows]
    ends_RW = batch.seq_lens_R[rows, None] - block_size * torch.arange(block_tables_RW.shape[1], device=device)
    starts_RW = ends_RW - window if window else torch.zeros_like(ends_RW)
    within_RW2 = torch.stack([starts_RW, ends_RW], -1).clamp(0, block_size)
    return _BlockBounds(
        cu_seqlens_q=((torch.arange(2 * block_tables_RW.numel(), device=device) + 1) // 2 * group_size).int(),
        cu_seqlens_k=(block_tables_RW[..., None] * block_size + within_RW2).flatten().int(),
        is_empty_RW=within_RW2[..., 0] == within_RW2[..., 1],
    )


def _attend_and_merge(query_RGKD: Tensor, keys: Tensor, values: Tensor, bounds: _BlockBounds, scale: float) -> Tensor:
    """Attend to each block separately, and weight the results by each block's share of the softmax."""
    query_RWGKD = query_RGKD[:, None].expand(-1, bounds.is_empty_RW.shape[1], -1, -1, -1).contiguous()
    output, logsumexp = varlen_attn(
        query_RWGKD.flatten(0, 2),
        keys,
        values,
        bounds.cu_seqlens_q,
        bounds.cu_seqlens_k,
        max_q=query_RGKD.shape[1],
        max_k=BLOCK_SIZE,
        scale=scale,
        return_aux=AuxRequest(lse=True),
    )
    logsumexp_RWGK = logsumexp.T.reshape(query_RWGKD.shape[:-1])
    shares_RWGK = logsumexp_RWGK.masked_fill(bounds.is_empty_RW[..., None, None], -torch.inf).softmax(1)
    return (output.view(query_RWGKD.shape) * shares_RWGK[..., None]).sum(1).to(output.dtype)
