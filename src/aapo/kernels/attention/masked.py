"""Attention under an additive mask, in ordinary torch operations, for any device and any `AttentionParams`.

A tensor's suffix names its axes: B for the batch, Q for queries, L for keys, H for query heads, K for key-value heads,
R for the query heads that share a key-value head, and D for a head's features.
"""

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from aapo.kernels.attention.types import AttentionParams


def masked_attention(
    query_BQHD: Tensor, key_BKLD: Tensor, value_BKLD: Tensor, bias_BQL: Tensor, params: AttentionParams
) -> Tensor:
    """Return the attention output, [B, Q, H, D], under the additive mask `bias_BQL`.

    The mask must already include causality and any sliding window. It computes in float32, because real models' scores
    reach thousands, where bfloat16 has steps of eight. The output has the query's dtype.
    """
    num_queries, num_kv_heads = query_BQHD.shape[1], key_BKLD.shape[1]
    query_BKQRD = query_BQHD.float().unflatten(2, (num_kv_heads, -1)).transpose(1, 2)
    bias_B1QRL = bias_BQL[:, None, :, None].expand(-1, -1, -1, query_BKQRD.shape[3], -1)
    # The R query heads of a key-value head are treated as more queries, so that no key is copied for them.
    query, key, value = query_BKQRD.flatten(2, 3), key_BKLD.float(), value_BKLD.float()
    if params.is_softmax:
        output = scaled_dot_product_attention(query, key, value, bias_B1QRL.flatten(2, 3), scale=params.scale)
    else:
        scores = (query @ key.mT * params.scale).unflatten(2, (num_queries, -1))
        output = attention_weights(scores, bias_B1QRL, params).flatten(2, 3) @ value
    return output.unflatten(2, (num_queries, -1)).transpose(1, 2).flatten(2, 3).to(query_BQHD.dtype)


def attention_weights(scores_BKQRL: Tensor, bias: Tensor, params: AttentionParams) -> Tensor:
    """Return the softmax over keys of scores that are already scaled, with the soft cap, mask and sinks applied."""
    if params.softcap is not None:
        scores_BKQRL = torch.tanh(scores_BKQRL / params.softcap) * params.softcap
    if params.sinks_H is None:
        return (scores_BKQRL + bias).softmax(-1)
    sinks = params.sinks_H.float().view(scores_BKQRL.shape[1], 1, -1, 1).expand(*scores_BKQRL.shape[:-1], 1)
    return torch.cat([scores_BKQRL + bias, sinks], -1).softmax(-1)[..., :-1]
