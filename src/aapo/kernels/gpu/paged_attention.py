"""Attention for one new token of each sequence, which reads the KV cache's pages in place on a GPU.

A few long sequences would leave most of a GPU idle. So, as in Flash-Decoding, each row's pages are split among several
programs, and a second kernel merges their results. The tensors' suffixes are those of sampling/native/kv_cache.py, and
S is a row's splits.
"""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from aapo.kernels.attention.types import AttentionParams

PAGE_SIZE = 64  # A page of the KV cache holds this many tokens.
_PROGRAMS = 512  # About this many programs fill a large GPU.
_MAX_SPLITS = 32
_MIN_TILE = 16  # Triton multiplies no smaller matrices.


def attend(
    page_table_RW: Tensor,
    positions_R: Tensor,
    cache: Sequence[Tensor],
    query_RHD: Tensor,
    key_RKD: Tensor,
    value_RKD: Tensor,
    params: AttentionParams,
) -> Tensor:
    """Write the new keys and values into one layer's `cache`, and return each row's attention over its pages.

    Each row has one new token, whose position in its sequence is in `positions_R`. `cache` holds the keys and the
    values, and `page_table_RW` lists each row's pages in them.
    """
    keys, values = cache
    rows, num_heads, head_dim = query_RHD.shape
    num_kv_heads, num_pages = keys.shape[:2]
    group_size = num_heads // num_kv_heads
    splits = max(1, min(_MAX_SPLITS, _PROGRAMS // (rows * num_kv_heads)))
    query, key, value = (states.to(keys.dtype).contiguous() for states in (query_RHD, key_RKD, value_RKD))
    paged = (keys, values, page_table_RW, positions_R, num_pages, page_table_RW.shape[1])
    sizes = {"HEAD_DIM": head_dim, "PADDED_DIM": _padded(head_dim)}

    # This is a kernel of its own, because rows that belong to one sequence read each other's new keys.
    _store[rows, num_kv_heads](key, value, *paged, PAGE_SIZE, **sizes, num_warps=1)

    parts_RHSD = query.new_empty(rows, num_heads, splits, head_dim, dtype=torch.float32)
    log_sums_RHS = query.new_empty(rows, num_heads, splits, dtype=torch.float32)
    _attend_to_split[rows, num_kv_heads, splits](
        query,
        parts_RHSD,
        log_sums_RHS,
        *paged,
        params.scale,
        params.window or page_table_RW.shape[1] * PAGE_SIZE,
        PAGE_SIZE,
        GROUP_SIZE=group_size,
        PADDED_GROUP=_padded(group_size),
        **sizes,
    )

    output_RHD = query_RHD.new_empty(rows, num_heads, head_dim)
    _merge_splits[(rows * num_heads,)](
        parts_RHSD, log_sums_RHS, output_RHD, splits, triton.next_power_of_2(splits), **sizes, num_warps=1
    )
    return output_RHD


def _padded(size: int) -> int:
    """Round `size` up to a power of two that is large enough for Triton's matrix product."""
    return max(_MIN_TILE, triton.next_power_of_2(size))


# Triton would otherwise compile a kernel again whenever one of these became 1, or a multiple of 16.
@triton.jit(do_not_specialize=["num_pages", "table_width"])
def _store(
    key: tl.tensor,
    value: tl.tensor,
    keys: tl.tensor,
    values: tl.tensor,
    page_table: tl.tensor,
    positions: tl.tensor,
    num_pages: int,
    table_width: int,
    PAGE_SIZE: tl.constexpr,
    HEAD_DIM: tl.constexpr,
    PADDED_DIM: tl.constexpr,
) -> None:
    """Copy one head of one row's new key and value to the cache."""
    row, head = tl.program_id(0), tl.program_id(1).to(tl.int64)
    features = tl.arange(0, PADDED_DIM)
    is_feature = features < HEAD_DIM
    position = tl.load(positions + row)
    page = tl.load(page_table + row * table_width + position // PAGE_SIZE)
    source = (row * tl.num_programs(1) + head) * HEAD_DIM + features
    target = ((head * num_pages + page) * PAGE_SIZE + position % PAGE_SIZE) * HEAD_DIM + features
    tl.store(keys + target, tl.load(key + source, is_feature), is_feature)
    tl.store(values + target, tl.load(value + source, is_feature), is_feature)


@triton.jit(do_not_specialize=["num_pages", "table_width", "window"])
def _attend_to_split(
    query: tl.tensor,
    parts: tl.tensor,
    log_sums: tl.tensor,
    keys: tl.tensor,
    values: tl.tensor,
    page_table: tl.tensor,
    positions: tl.tensor,
    num_pages: int,
    table_width: int,
    scale: float,
    window: int,
    PAGE_SIZE: tl.constexpr,
    GROUP_SIZE: tl.constexpr,
    PADDED_GROUP: tl.constexpr,
    HEAD_DIM: tl.constexpr,
    PADDED_DIM: tl.constexpr,
) -> None:
    """Attend to one split of one row's pages, with all the query heads that share one key head.

    It stores the attention over that split alone, and the logarithm of the split's sum of exponentials.
    """
    row, kv_head, split = tl.program_id(0), tl.program_id(1).to(tl.int64), tl.program_id(2)
    members, slots, features = tl.arange(0, PADDED_GROUP), tl.arange(0, PAGE_SIZE), tl.arange(0, PADDED_DIM)[None, :]
    is_member, is_feature = members < GROUP_SIZE, features < HEAD_DIM
    heads = (row * tl.num_programs(1) + kv_head) * GROUP_SIZE + members
    query_GD = tl.load(query + heads[:, None] * HEAD_DIM + features, is_member[:, None] & is_feature, other=0.0)

    end = tl.load(positions + row).to(tl.int32) + 1
    start = tl.maximum(end - window, 0)
    first_page, end_page = start // PAGE_SIZE, tl.cdiv(end, PAGE_SIZE)
    pages_per_split = tl.cdiv(end_page - first_page, tl.num_programs(2))
    first_page += split * pages_per_split

    # This is the online softmax: both sums are kept relative to the largest score so far.
    largest_G = tl.full([PADDED_GROUP], float("-inf"), tl.float32)
    total_G = tl.zeros([PADDED_GROUP], tl.float32)
    weighted_GD = tl.zeros([PADDED_GROUP, PADDED_DIM], tl.float32)
    for index in range(first_page, tl.minimum(first_page + pages_per_split, end_page)):
        page = tl.load(page_table + row * table_width + index)
        places = ((kv_head * num_pages + page) * PAGE_SIZE + slots[:, None]) * HEAD_DIM + features
        tokens = index * PAGE_SIZE + slots
        scores = tl.dot(query_GD, tl.trans(tl.load(keys + places, is_feature, other=0.0))) * scale
        scores = tl.where(((tokens >= start) & (tokens < end))[None, :], scores, float("-inf"))
        new_largest_G = tl.maximum(largest_G, tl.max(scores, 1))
        decay_G, weights = tl.exp(largest_G - new_largest_G), tl.exp(scores - new_largest_G[:, None])
        page_values = tl.load(values + places, is_feature, other=0.0)
        weighted_GD = weighted_GD * decay_G[:, None] + tl.dot(weights.to(page_values.dtype), page_values)
        total_G = total_G * decay_G + tl.sum(weights, 1)
        largest_G = new_largest_G

    total_G = tl.maximum(total_G, 1.0)  # Only a split with no pages has less, and its largest score of -inf drops it.
    outputs = heads * tl.num_programs(2) + split
    tl.store(
        parts + outputs[:, None] * HEAD_DIM + features, weighted_GD / total_G[:, None], is_member[:, None] & is_feature
    )
    tl.store(log_sums + outputs, largest_G + tl.log(total_G), is_member)


@triton.jit(do_not_specialize=["num_splits"])
def _merge_splits(
    parts: tl.tensor,
    log_sums: tl.tensor,
    output: tl.tensor,
    num_splits: int,
    PADDED_SPLITS: tl.constexpr,
    HEAD_DIM: tl.constexpr,
    PADDED_DIM: tl.constexpr,
) -> None:
    """Average the splits of one head of one row, each weighted by its share of the softmax."""
    head = tl.program_id(0).to(tl.int64)
    splits, features = tl.arange(0, PADDED_SPLITS), tl.arange(0, PADDED_DIM)
    is_split, is_feature = splits < num_splits, features < HEAD_DIM
    places = head * num_splits + splits
    log_sums_S = tl.load(log_sums + places, is_split, other=float("-inf"))
    shares_S = tl.exp(log_sums_S - tl.max(log_sums_S, 0))
    is_part = is_split[:, None] & is_feature[None, :]
    parts_SD = tl.load(parts + places[:, None] * HEAD_DIM + features[None, :], is_part, other=0.0)
    merged_D = tl.sum(parts_SD * shares_S[:, None], 0) / tl.sum(shares_S, 0)
    tl.store(output + head * HEAD_DIM + features, merged_D, is_feature)
