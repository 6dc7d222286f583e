"""Attention written out in float64, one query at a time, and checks of packed and paged attention against it."""

import torch

from aapo.kernels.attention.types import AttentionShape
from aapo.models.forward.packed import PackedBatch, PromptGroup
from aapo.sampling.native.kv_cache import DecodeBatch, KVCache, PrefillBatch
from aapo.sampling.native.paged_kernels import choose_paged_kernels


def attend(query_HD, keys_TKD, values_TKD, params):
    """Return one token's attention output, given the keys and values of all tokens up to and including it."""
    window = params.window or len(keys_TKD)
    queries_per_key = len(query_HD) // keys_TKD.shape[1]
    keys = keys_TKD[-window:].double().repeat_interleave(queries_per_key, 1)
    values = values_TKD[-window:].double().repeat_interleave(queries_per_key, 1)
    scores = torch.einsum("hd,thd->ht", query_HD.double(), keys) * params.scale
    if params.softcap is not None:
        scores = params.softcap * torch.tanh(scores / params.softcap)
    top = scores.amax(-1, keepdim=True).detach()
    sink_weight = 0 if params.sinks_H is None else (params.sinks_H.cpu().double()[:, None] - top).exp()
    weights = (scores - top).exp() / ((scores - top).exp().sum(-1, keepdim=True) + sink_weight)
    return torch.einsum("ht,thd->hd", weights, values)


def _visible_positions(batch):
    """Yield, for each token of a packed batch, the positions that it attends to. The last is its own."""
    for span in batch.spans:
        for block in span.blocks:
            earlier = list(range(span.prefix_length))
            if block != span.prompt:
                earlier += range(span.prompt.start, span.prompt.stop)
            for token in range(block.start, block.stop):
                yield [*earlier, *range(block.start, token + 1)]


def assert_packs_plainly(shapes, params, device, dtype=torch.float32, flash=False, heads=(4, 2), size=8):
    """Assert that a packed batch's attention has the outputs and gradients of `attend`.

    `shapes` has the length of each prompt and those of its completions. `heads` counts query heads and key heads.
    """
    groups = [PromptGroup([1] * prompt, [[1] * length for length in lengths]) for prompt, lengths in shapes]
    batch = PackedBatch(groups, device, flash_layers={0} if flash else ())
    torch.manual_seed(0)
    inputs = [torch.randn(len(batch.tokens), count, size).to(dtype).requires_grad_() for count in (*heads, heads[1])]
    query, key, value = inputs
    rows = [attend(query[visible[-1]], key[visible], value[visible], params) for visible in _visible_positions(batch)]
    expected = torch.stack(rows)
    actual = batch.attend(0, *(tensor.to(device) for tensor in inputs), params)[: len(expected)].cpu().double()
    tolerance = 20 * torch.finfo(dtype).resolution
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance)
    grad_output = torch.randn_like(expected)
    gradients = (torch.autograd.grad(output, inputs, grad_output) for output in (actual, expected))
    torch.testing.assert_close(*gradients, atol=tolerance, rtol=tolerance)


def assert_decodes_plainly(shape: AttentionShape, params, device, dtype, has_kernel):
    """Assert that five decoding steps over a paged cache have the outputs of `attend`.

    The sequences of three prompts share blocks and cross into new ones. The inputs have outliers like Qwen2's biases.
    """
    kernels = choose_paged_kernels({0: shape}, device, dtype)
    assert bool(kernels.layers) == has_kernel
    block_size = kernels.block_size
    cache = KVCache({0: shape}, block_size, device, dtype)
    cache.grow(12)
    lengths = [block_size + 3, block_size - 2, 1]
    tables = [[[7, 2, 0], [7, 9, 0]], [[4, 11, 0], [1, 3, 0]], [[5, 0, 0]]]  # Each prompt has a row for each sequence.
    prompt_tables = [
        [row[: length // block_size + 1] for row in rows] for length, rows in zip(lengths, tables, strict=True)
    ]
    prefill = PrefillBatch(cache, [[1] * length for length in lengths], prompt_tables)
    query, key, value = shape.random_inputs(len(prefill.tokens), torch.device("cpu"), dtype, outliers=True)
    prefill.attend(0, query.to(device), key.to(device), value.to(device), params)
    prompts = [span.prompt for span, rows in zip(prefill.group_spans, tables, strict=True) for _ in rows]
    keys = [key[prompt] for prompt in prompts]
    values = [value[prompt] for prompt in prompts]

    block_tables = torch.tensor([row for rows in tables for row in rows], dtype=torch.int32).to(device)
    tolerance = max(2e-4, 3 * torch.finfo(dtype).resolution)
    for step in range(5):
        inputs = shape.random_inputs(9 + step, torch.device("cpu"), dtype, outliers=True)
        query, key, value = (tensor[-len(prompts) :] for tensor in inputs)
        positions = torch.tensor([len(cached) for cached in keys]).to(device)
        batch = DecodeBatch(cache, block_tables, positions, kernels.layers)
        strided_query = query.mT.contiguous().mT  # Its last dimension is not contiguous.
        output = batch.attend(0, strided_query.to(device), key.to(device), value.to(device), params).cpu()
        for row in range(len(prompts)):
            keys[row] = torch.cat([keys[row], key[row, None]])
            values[row] = torch.cat([values[row], value[row, None]])
            expected = attend(query[row], keys[row], values[row], params)
            torch.testing.assert_close(output[row].double(), expected, rtol=0, atol=tolerance)
