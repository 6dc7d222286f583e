"""Attention over a packed row, by torch's flash kernel for CPUs."""

from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from aapo.kernels.attention.spans import Span


def _heads_first(states_TH: Tensor, batch: int = 1) -> Tensor:
    return states_TH.unflatten(0, (batch, -1)).transpose(1, 2)


def _tokens_first(states_BHT: Tensor) -> Tensor:
    return states_BHT.transpose(1, 2).flatten(0, 1)


def _causal_runs(spans: list[Span]) -> list[tuple[slice, int]]:
    """Neighbouring blocks of one length, which a kernel can take as a batch."""
    blocks = [block for span in spans for block in span.blocks]
    runs = [list(run) for _, run in groupby(blocks, key=lambda block: block.stop - block.start)]
    return [(slice(run[0].start, run[-1].stop), len(run)) for run in runs]


def _prompt_reads(spans: list[Span]) -> list[tuple[slice, slice]]:
    """Rows, and the earlier rows that they all see."""
    reads = [(slice(span.prompt.stop, span.completions[-1].stop), span.prompt) for span in spans if span.completions]
    stem = spans[-1].stem
    return reads + [(slice(stem, None), slice(stem))] * bool(stem)


class CpuAttention(torch.autograd.Function):
    """Attention within each block, and of all of a group's completions to its prompt, merged by log-sum-exp.

    The CPU kernel skips nothing under a mask, so this does half the work on long completions, and copies
    no prompt. Given the merged output and log-sum-exp, each part's backward pass is its exact share.
    """

    @staticmethod
    def forward(ctx: Any, query: Tensor, key: Tensor, value: Tensor, spans: list[Span], scale: float) -> Tensor:
        kernel = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu
        output = query.new_empty(query.shape)
        logsum_TH = query.new_empty(query.shape[:2], dtype=torch.promote_types(query.dtype, torch.float32))
        for rows, batch in _causal_runs(spans):
            inputs = (_heads_first(states[rows], batch) for states in (query, key, value))
            output[rows], logsum_TH[rows] = map(_tokens_first, kernel(*inputs, is_causal=True, scale=scale))
        for rows, prompt in _prompt_reads(spans):
            inputs = (_heads_first(states) for states in (query[rows], key[prompt], value[prompt]))
            read, logsum = map(_tokens_first, kernel(*inputs, scale=scale))
            share = torch.sigmoid(logsum - logsum_TH[rows])[..., None]
            output[rows] = torch.lerp(output[rows].to(share.dtype), read.to(share.dtype), share)
            logsum_TH[rows] = torch.logaddexp(logsum_TH[rows], logsum)
        ctx.save_for_backward(query, key, value, output, logsum_TH)
        ctx.spans, ctx.scale = spans, scale
        return output

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        # The kernel's backward pass is up to five times slower in bfloat16.
        *saved, logsum_TH = ctx.saved_tensors
        gradient, query, key, value, output = (one.to(logsum_TH.dtype) for one in (gradient, *saved))
        totals = [states.new_zeros(states.shape) for states in (query, key, value)]
        calls = [(rows, rows, batch, True) for rows, batch in _causal_runs(ctx.spans)]
        calls += [(rows, prompt, 1, False) for rows, prompt in _prompt_reads(ctx.spans)]
        for rows, keys, batch, is_causal in calls:
            inputs = (gradient[rows], query[rows], key[keys], value[keys], output[rows], logsum_TH[rows])
            shares = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu_backward(
                *(_heads_first(states, batch) for states in inputs), 0.0, is_causal, scale=ctx.scale
            )
            for total, where, share in zip(totals, (rows, keys, keys), shares, strict=True):
                total[where] += _tokens_first(share)
        return *totals, None, None
