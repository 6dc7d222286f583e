"""What torch's CUDA kernels compute and demand, written plainly for the stand-in accelerator.

The demands on flash attention are those of `mha_varlen_fwd` in torch's flash_api.cpp.
"""

import torch

aten = torch.ops.aten


def fused_attention(query, key, value, attn_mask=None, dropout_p=0.0, is_causal=False, *, scale=None, enable_gqa=False):
    """One operation, as on CUDA."""
    if attn_mask is not None and attn_mask.dtype == torch.bool:
        attn_mask = torch.where(attn_mask, 0.0, -torch.inf).to(query.dtype)
    if query.shape[-1] != value.shape[-1] or any(one.stride(-1) != 1 for one in (query, key, value)):
        options = {"is_causal": is_causal, "scale": scale, "enable_gqa": enable_gqa}
        return aten._scaled_dot_product_attention_math(query, key, value, attn_mask, **options)[0]
    kernel = aten._scaled_dot_product_flash_attention_for_cpu
    return kernel(query, key, value, is_causal=is_causal, attn_mask=attn_mask, scale=scale)[0]


def rms_norm_backward(gradient, hidden, shape, inverse_root, weight, wanted):
    normed, pull = hidden.float() * inverse_root, gradient.float() * weight.float()
    of_hidden = (pull - normed * (pull * normed).mean(-1, keepdim=True)) * inverse_root
    return of_hidden.to(hidden.dtype), (gradient.float() * normed).reshape(-1, *shape).sum(0).to(weight.dtype)


def _require(condition, message):
    if not condition:
        raise RuntimeError(message)


def _weights(query, key, scale, left, right):
    """[heads, queries, keys], with the queries lined up with the last keys."""
    scores = torch.einsum("qhd,khd->hqk", query, key) * scale
    ahead = torch.arange(len(key)) - (torch.arange(len(query)) + len(key) - len(query))[:, None]
    hidden = ((ahead < -left) & (left >= 0)) | ((ahead > right) & (right >= 0))
    return scores.masked_fill(hidden, -torch.inf).softmax(-1)


def _slices(starts):
    return [slice(*pair) for pair in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True)]


def _widened(states, heads):
    return states.float().repeat_interleave(heads // states.shape[1], 1)


def flash_forward(query, key, value, starts_q, starts_k, max_q, max_k, dropout, is_causal, debug, **options):
    table, used, heads = options.get("block_table"), options.get("seqused_k"), query.shape[1]
    _require(query.dtype == key.dtype == value.dtype != torch.float32, "FlashAttention takes only half precision")
    _require(key.shape == value.shape and query.shape[-1] % 8 == 0 and query.shape[-1] <= 256, "Bad head size")
    _require(all(one.stride(-1) == 1 for one in (query, key, value)), "The last dimension must be contiguous")
    indices = [one for one in (starts_q, starts_k, table, used) if one is not None]
    _require(all(one.dtype == torch.int32 and one.is_contiguous() for one in indices), "Indices must be int32")
    _require(starts_k is not None and starts_k.shape == starts_q.shape, "cu_seqlens_k must match cu_seqlens_q")
    if table is not None:
        _require(key.shape[1] % 256 == 0, "Paged KV cache block size must be divisible by 256")
        is_regrouped = (
            max_q == 1 and heads > key.shape[2] and options["window_size_left"] < 0 > options["window_size_right"]
        )
        _require(options.get("num_splits") == 1 or is_regrouped, "Split-KV over pages leaves rows unwritten")
    _require(len(starts_q) - 1 <= 65535, "invalid configuration argument")

    output, window = torch.empty_like(query), (options["window_size_left"], options["window_size_right"])
    logsumexp = torch.empty(heads, len(query))
    for index, (queries, keys) in enumerate(zip(_slices(starts_q), _slices(starts_k), strict=True)):
        if queries.start == queries.stop:  # the kernel returns before it reads a key
            continue
        pair = [one[keys] if table is None else one[table[index]].flatten(0, 1)[: used[index]] for one in (key, value)]
        _require(len(query[queries]) <= max_q and len(pair[0]) <= max_k, "A sequence is longer than its maximum")
        weights = _weights(query[queries].float(), _widened(pair[0], heads), options["scale"], *window)
        output[queries] = torch.einsum("hqk,khd->qhd", weights.to(query.dtype).float(), _widened(pair[1], heads))
        scores = torch.einsum("qhd,khd->hqk", query[queries].float(), _widened(pair[0], heads)) * options["scale"]
        logsumexp[:, queries] = (
            scores.masked_fill(weights == 0, -torch.inf).logsumexp(-1) if len(pair[0]) else torch.inf
        )
    return output, logsumexp, *(torch.empty(0) for _ in range(3))


def flash_backward(gradient, query, key, value, output, logsum, starts_q, starts_k, *_, **options):
    of_query, of_key, of_value = (torch.zeros_like(one) for one in (query, key, value))
    heads, window = query.shape[1], (options["window_size_left"], options["window_size_right"])
    for queries, keys in zip(_slices(starts_q), _slices(starts_k), strict=True):
        q, pull = query[queries].float(), gradient[queries].float()
        k, v = _widened(key[keys], heads), _widened(value[keys], heads)
        weights = _weights(q, k, options["scale"], *window)
        of_weights = torch.einsum("qhd,khd->hqk", pull, v)
        mean = (pull * output[queries].float()).sum(-1).T[..., None]  # from the rounded output, as the kernel does
        of_scores = (weights * (of_weights - mean)).to(query.dtype).float() * options["scale"]
        of_query[queries] = torch.einsum("hqk,khd->qhd", of_scores, k)
        for total, left, right in [(of_key, of_scores, q), (of_value, weights, pull)]:
            total[keys] = torch.einsum("hqk,qhd->khd", left, right).unflatten(1, (key.shape[1], -1)).sum(2)
    return of_query, of_key, of_value
