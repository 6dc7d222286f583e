"""Attention written out in float64, a query at a time, and the checks of each layout against it."""

import torch

from aapo.kernels.attention.types import AttentionShape
from aapo.models.forward.packed import PackedBatch, PromptGroup
from aapo.sampling.native.kv_cache import DecodeBatch, KVCache, PrefillBatch
from aapo.sampling.native.paged_kernels import choose_paged_kernels


def attend(query_HD, keys_TKD, values_TKD, scoring):
    keys, values = (
        one[-(scoring.window or len(one)) :].double().repeat_interleave(len(query_HD) // one.shape[1], 1)
        for one in (keys_TKD, values_TKD)
    )
    scores = torch.einsum("hd,thd->ht", query_HD.double(), keys) * scoring.scale
    scores = scores if scoring.softcap is None else scoring.softcap * torch.tanh(scores / scoring.softcap)
    top = scores.amax(-1, keepdim=True).detach()
    spare = 0 if scoring.sinks_H is None else (scoring.sinks_H.cpu().double()[:, None] - top).exp()
    weights = (scores - top).exp() / ((scores - top).exp().sum(-1, keepdim=True) + spare)
    return torch.einsum("ht,thd->hd", weights, values)


def assert_packs_plainly(shapes, scoring, device, dtype=torch.float32, flash=False, heads=(4, 2), size=8):
    """`shapes` has the lengths of each prompt and of its completions. Compares outputs and gradients."""
    trees = [PromptGroup([1] * prompt, [[1] * length for length in lengths]) for prompt, lengths in shapes]
    pack = PackedBatch(trees, device, flash_layers={0} if flash else ())
    torch.manual_seed(0)
    inputs = [torch.randn(len(pack.tokens), count, size).to(dtype).requires_grad_() for count in (*heads, heads[1])]
    query, key, value = inputs
    pasts = [
        [*range(span.prefix_length)]
        + [*range(span.prompt.start, span.prompt.stop)] * (block != span.prompt)
        + [*range(block.start, token + 1)]
        for span in pack.spans
        for block in span.blocks
        for token in range(block.start, block.stop)
    ]
    plain = torch.stack([attend(query[past[-1]], key[past], value[past], scoring) for past in pasts])
    ours = pack.attend(0, *(one.to(device) for one in inputs), scoring)[: len(plain)].cpu().double()
    pull, tolerance = torch.randn_like(plain), 20 * torch.finfo(dtype).resolution
    torch.testing.assert_close(ours, plain, atol=tolerance, rtol=tolerance)
    gradients = (torch.autograd.grad(output, inputs, pull) for output in (ours, plain))
    torch.testing.assert_close(*gradients, atol=tolerance, rtol=tolerance)


def assert_decodes_plainly(heads: AttentionShape, scoring, device, dtype, has_kernel):
    """Three prompts, whose rows share pages and cross into new ones, with the outliers of Qwen2's biases."""
    kernels = choose_paged_kernels({0: heads}, device, dtype)
    assert bool(kernels.layers) == has_kernel
    page, cache = kernels.block_size, KVCache({0: heads}, kernels.block_size, device, dtype)
    cache.grow(12)
    lengths, tables = [page + 3, page - 2, 1], [[[7, 2, 0], [7, 9, 0]], [[4, 11, 0], [1, 3, 0]], [[5, 0, 0]]]
    prefill = PrefillBatch(
        cache,
        [[1] * length for length in lengths],
        [[row[: n // page + 1] for row in rows] for n, rows in zip(lengths, tables, strict=True)],
    )
    states = heads.random_inputs(len(prefill.tokens), torch.device("cpu"), dtype, outliers=True)
    prefill.attend(0, *(one.to(device) for one in states), scoring)
    pasts = [
        [one[span.prompt] for one in states[1:]]
        for span, rows in zip(prefill.group_spans, tables, strict=True)
        for _ in rows
    ]
    table = torch.tensor([row for rows in tables for row in rows], dtype=torch.int32).to(device)
    for step in range(5):
        query, *new = (
            one[-len(pasts) :] for one in heads.random_inputs(9 + step, torch.device("cpu"), dtype, outliers=True)
        )
        layout = DecodeBatch(cache, table, torch.tensor([len(past[0]) for past in pasts]).to(device), kernels.layers)
        output = layout.attend(0, query.mT.contiguous().mT.to(device), *(one.to(device) for one in new), scoring).cpu()
        for row, past in enumerate(pasts):
            past[:] = [torch.cat([old, one[row, None]]) for old, one in zip(past, new, strict=True)]
            tolerance = max(2e-4, 3 * torch.finfo(dtype).resolution)
            torch.testing.assert_close(output[row].double(), attend(query[row], *past, scoring), rtol=0, atol=tolerance)
