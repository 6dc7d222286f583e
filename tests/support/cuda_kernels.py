"""Plain versions of torch's CUDA kernels for the simulated accelerator, with the same requirements on their inputs.

The requirements of flash attention are those of `mha_varlen_fwd` in torch's flash_api.cpp.
"""

import torch

aten = torch.ops.aten


def fused_attention(query, key, value, attn_mask=None, dropout_p=0.0, is_causal=False, *, scale=None, enable_gqa=False):
    """Compute `scaled_dot_product_attention` as a single operation, as CUDA does."""
    if attn_mask is not None and attn_mask.dtype == torch.bool:
        attn_mask = torch.where(attn_mask, 0.0, -torch.inf).to(query.dtype)
    if query.shape[-1] != value.shape[-1] or any(tensor.stride(-1) != 1 for tensor in (query, key, value)):
        options = {"is_causal": is_causal, "scale": scale, "enable_gqa": enable_gqa}
        return aten._scaled_dot_product_attention_math(query, key, value, attn_mask, **options)[0]
    kernel = aten._scaled_dot_product_flash_attention_for_cpu
    return kernel(query, key, value, is_causal=is_causal, attn_mask=attn_mask, scale=scale)[0]


def rms_norm_backward(gradient, hidden, shape, inverse_root, weight, wanted):
    """Return the gradients of a fused RMS norm's input and weight."""
    normed = hidden.float() * inverse_root
    grad_normed = gradient.float() * weight.float()
    grad_hidden = (grad_normed - normed * (grad_normed * normed).mean(-1, keepdim=True)) * inverse_root
    return grad_hidden.to(hidden.dtype), (gradient.float() * normed).reshape(-1, *shape).sum(0).to(weight.dtype)


def _require(condition, message):
    if not condition:
        raise RuntimeError(message)


def _weights(query, key, scale, left, right):
    """Return attention weights of shape [heads, queries, keys], with the queries aligned to the last keys.

    `left` and `right` are the window's reach. A negative one is unlimited.
    """
    scores = torch.einsum("qhd,khd->hqk", query, key) * scale
    ahead = torch.arange(len(key)) - (torch.arange(len(query)) + len(key) - len(query))[:, None]
    is_masked = ((ahead < -left) & (left >= 0)) | ((ahead > right) & (right >= 0))
    return scores.masked_fill(is_masked, -torch.inf).softmax(-1)


def _slices(starts):
    """Turn cumulative sequence lengths into one slice for each sequence."""
    return [slice(*pair) for pair in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True)]


def _expand_heads(states, heads):
    """Return keys or values in float32, repeated so that each query head has its own."""
    return states.float().repeat_interleave(heads // states.shape[1], 1)


def flash_forward(query, key, value, starts_q, starts_k, max_q, max_k, dropout, is_causal, debug, **options):
    """Check the arguments as `_flash_attention_forward` does, and compute its output one sequence at a time."""
    heads = query.shape[1]
    _require(query.dtype == key.dtype == value.dtype != torch.float32, "FlashAttention takes only half precision")
    _require(key.shape == value.shape and query.shape[-1] % 8 == 0 and query.shape[-1] <= 256, "Bad head size")
    _require(all(tensor.stride(-1) == 1 for tensor in (query, key, value)), "The last dimension must be contiguous")
    indices = starts_q, starts_k
    _require(all(tensor.dtype == torch.int32 and tensor.is_contiguous() for tensor in indices), "Indices must be int32")
    _require(starts_k is not None and starts_k.shape == starts_q.shape, "cu_seqlens_k must match cu_seqlens_q")
    _require(len(starts_q) - 1 <= 65535, "invalid configuration argument")

    output = torch.empty_like(query)
    window = (options["window_size_left"], options["window_size_right"])
    logsumexp = torch.empty(heads, len(query))
    for queries, keys in zip(_slices(starts_q), _slices(starts_k), strict=True):
        k, v = key[keys], value[keys]
        _require(len(query[queries]) <= max_q and len(k) <= max_k, "A sequence is longer than its maximum")
        weights = _weights(query[queries].float(), _expand_heads(k, heads), options["scale"], *window)
        output[queries] = torch.einsum("hqk,khd->qhd", weights.to(query.dtype).float(), _expand_heads(v, heads))
        scores = torch.einsum("qhd,khd->hqk", query[queries].float(), _expand_heads(k, heads)) * options["scale"]
        logsumexp[:, queries] = scores.masked_fill(weights == 0, -torch.inf).logsumexp(-1)
    return output, logsumexp, *(torch.empty(0) for _ in range(3))


def flash_backward(gradient, query, key, value, output, logsumexp, starts_q, starts_k, *_, **options):
    """Return the gradients of the query, key and value, as `_flash_attention_backward` does."""
    grad_query, grad_key, grad_value = (torch.zeros_like(tensor) for tensor in (query, key, value))
    heads = query.shape[1]
    window = (options["window_size_left"], options["window_size_right"])
    for queries, keys in zip(_slices(starts_q), _slices(starts_k), strict=True):
        q, grad_output = query[queries].float(), gradient[queries].float()
        k, v = _expand_heads(key[keys], heads), _expand_heads(value[keys], heads)
        weights = _weights(q, k, options["scale"], *window)
        grad_weights = torch.einsum("qhd,khd->hqk", grad_output, v)
        mean = (
            (grad_output * output[queries].float()).sum(-1).T[..., None]
        )  # Like the kernel, this uses the rounded output.
        grad_scores = (weights * (grad_weights - mean)).to(query.dtype).float() * options["scale"]
        grad_query[queries] = torch.einsum("hqk,khd->qhd", grad_scores, k)
        for total, left, right in [(grad_key, grad_scores, q), (grad_value, weights, grad_output)]:
            total[keys] = torch.einsum("hqk,qhd->khd", left, right).unflatten(1, (key.shape[1], -1)).sum(2)
    return grad_query, grad_key, grad_value
