"""Attention over a packed row, using the CPU kernel behind torch's `scaled_dot_product_attention`."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from aapo import upstream
from aapo.kernels.attention.types import Span
from aapo.kernels.self_test import require_close
from aapo.utils.console import notice


def can_use_cpu_sdpa() -> bool:
    """Return whether torch has the operators that `CpuSdpaAttention` calls, and they pass their self-test."""
    return _load_operators() is not None


@cache
def _load_operators() -> tuple[Callable[..., Any], Callable[..., Any]] | None:
    """Return the kernel's forward and backward operators, or None with a notice if they are missing or wrong."""
    if operators := upstream.cpu_attention_operators():
        with suppress(Exception):  # An operator that has changed may fail in any way.
            _check_operators(*operators)
            return operators
    notice("Attention is done in tiles, which is correct but slower: torch's CPU kernel has changed.")
    return None


def _check_operators(forward: Callable[..., Any], backward: Callable[..., Any]) -> None:
    """Raise unless the operators give the output, log-sum-exp and gradients of causal attention.

    The gradients are written out, because this may run inside a checkpoint, where autograd must record nothing extra.
    """
    generator = torch.Generator().manual_seed(0)
    query, key, value, grad_output = torch.randn(4, 1, 2, 5, 8, generator=generator, dtype=torch.float32)
    scale = 0.3
    scores = scale * query @ key.mT + torch.full((5, 5), -torch.inf).triu(1)
    weights = scores.softmax(-1)
    grad_weights = grad_output @ value.mT
    grad_scores = scale * weights * (grad_weights - (weights * grad_weights).sum(-1, keepdim=True))
    expected_grads = grad_scores @ key, grad_scores.mT @ query, weights.mT @ grad_output

    output, logsumexp = forward(query, key, value, is_causal=True, scale=scale)
    require_close(output, weights @ value, "its output")
    require_close(logsumexp, scores.logsumexp(-1), "its log-sum-exp")
    grads = backward(grad_output, query, key, value, output, logsumexp, 0.0, True, scale=scale)
    for grad, expected in zip(grads, expected_grads, strict=True):
        require_close(grad, expected, "its gradient")


class CpuSdpaAttention(torch.autograd.Function):
    """Attention over a packed row, computed by several calls of torch's CPU kernel.

    Some calls compute causal attention within each prompt or completion, and others attend to the prompt or the shared
    prefix. Their outputs are merged by log-sum-exp. Given the merged output and log-sum-exp, each call's backward pass
    yields its exact share of the gradient.

    One call with a mask would be simpler, but the kernel skips nothing under a mask. These calls do half the work on
    long completions, and copy no prompt.
    """

    @staticmethod
    def forward(ctx: Any, query: Tensor, key: Tensor, value: Tensor, spans: list[Span], scale: float) -> Tensor:
        operators = _load_operators()
        assert operators is not None
        kernel, ctx.backward_kernel = operators
        output = query.new_empty(query.shape)
        logsumexp_TH = query.new_empty(query.shape[:2], dtype=torch.promote_types(query.dtype, torch.float32))
        for rows, batch_size in _causal_batches(spans):
            inputs = (_to_heads_first(states[rows], batch_size) for states in (query, key, value))
            output[rows], logsumexp_TH[rows] = map(_to_tokens_first, kernel(*inputs, is_causal=True, scale=scale))
        for rows, prompt in _rows_and_prompts(spans):
            inputs = (_to_heads_first(states) for states in (query[rows], key[prompt], value[prompt]))
            prompt_output, prompt_logsumexp = map(_to_tokens_first, kernel(*inputs, scale=scale))
            weight = torch.sigmoid(prompt_logsumexp - logsumexp_TH[rows])[..., None]
            output[rows] = torch.lerp(output[rows].to(weight.dtype), prompt_output.to(weight.dtype), weight)
            logsumexp_TH[rows] = torch.logaddexp(logsumexp_TH[rows], prompt_logsumexp)
        ctx.save_for_backward(query, key, value, output, logsumexp_TH)
        ctx.spans, ctx.scale = spans, scale
        return output

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        *saved, logsumexp_TH = ctx.saved_tensors
        # The kernel's backward pass is up to five times slower in bfloat16.
        grad_output, query, key, value, output = (tensor.to(logsumexp_TH.dtype) for tensor in (grad_output, *saved))
        grads = [states.new_zeros(states.shape) for states in (query, key, value)]
        calls = [(rows, rows, batch_size, True) for rows, batch_size in _causal_batches(ctx.spans)]
        calls += [(rows, prompt, 1, False) for rows, prompt in _rows_and_prompts(ctx.spans)]
        for rows, key_rows, batch_size, is_causal in calls:
            inputs = grad_output[rows], query[rows], key[key_rows], value[key_rows], output[rows], logsumexp_TH[rows]
            partial_grads = ctx.backward_kernel(
                *(_to_heads_first(states, batch_size) for states in inputs), 0.0, is_causal, scale=ctx.scale
            )
            for grad, grad_rows, partial_grad in zip(grads, (rows, key_rows, key_rows), partial_grads, strict=True):
                grad[grad_rows] += _to_tokens_first(partial_grad)
        return *grads, None, None


def _causal_batches(spans: list[Span]) -> list[tuple[slice, int]]:
    """Group neighbouring prompts and completions of equal length, so that one call of the kernel computes each group.

    Return, for each group, its slice of the packed row and the number of sequences in it.
    """
    blocks = [block for span in spans for block in span.blocks]
    runs = [list(run) for _, run in groupby(blocks, key=lambda block: block.stop - block.start)]
    return [(slice(run[0].start, run[-1].stop), len(run)) for run in runs]


def _rows_and_prompts(spans: list[Span]) -> list[tuple[slice, slice]]:
    """Return (queries, keys) pairs of slices of the packed row, in which every query sees every key.

    Each prompt's completions are paired with that prompt, and all that follows a shared prefix is paired with the
    prefix.
    """
    pairs = [(slice(span.prompt.stop, span.completions[-1].stop), span.prompt) for span in spans if span.completions]
    if prefix_length := spans[-1].prefix_length:
        pairs.append((slice(prefix_length, None), slice(prefix_length)))
    return pairs


def _to_heads_first(states_TH: Tensor, batch_size: int = 1) -> Tensor:
    """Return a [T, H, ...] tensor as [B, H, T / B, ...], which splits its tokens into `batch_size` equal sequences."""
    return states_TH.unflatten(0, (batch_size, -1)).transpose(1, 2)


def _to_tokens_first(states_BHT: Tensor) -> Tensor:
    """Return a [B, H, T, ...] tensor as [B * T, H, ...], which undoes `_to_heads_first`."""
    return states_BHT.transpose(1, 2).flatten(0, 1)
