"""Prompts and their completions in one row, with no padding and each prompt once."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention.bias import causal_lower_right
from torch.nn.functional import scaled_dot_product_attention

from aapo.models.attention import Scoring


@dataclass(frozen=True)
class Branches:
    """A prompt, and completions that each continue it."""

    prompt: Sequence[int]
    completions: Sequence[Sequence[int]] = ()


@dataclass(frozen=True)
class Span:
    """Where one prompt and its completions lie in the row."""

    prompt: slice
    completions: list[slice]


class Pack:
    """A completion's last token predicts nothing, so it is a target but not an input."""

    def __init__(self, trees: Sequence[Branches], device: torch.device) -> None:
        self.spans: list[Span] = []
        tokens: list[int] = []
        positions: list[int] = []
        predictors: list[int] = []
        targets: list[int] = []
        for tree in trees:
            span = Span(slice(len(tokens), len(tokens) + len(tree.prompt)), [])
            tokens += tree.prompt
            positions += range(len(tree.prompt))
            for completion in tree.completions:
                start, inputs = len(tokens), completion[:-1]
                tokens += inputs
                positions += range(len(tree.prompt), len(tree.prompt) + len(inputs))
                predictors += [span.prompt.stop - 1, *range(start, len(tokens))]
                targets += completion
                if inputs:
                    span.completions.append(slice(start, len(tokens)))
            self.spans.append(span)
        self.tokens, self.positions, self.predictors, self.targets = (
            torch.tensor(values, dtype=torch.long, device=device) for values in (tokens, positions, predictors, targets)
        )
        self._longest = max(positions) + 1

    def attend(self, layer: int, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, scoring: Scoring) -> Tensor:
        is_ordinary = scoring.softcap is None and (scoring.window or self._longest) >= self._longest
        if query_THD.is_cpu and is_ordinary and query_THD.shape[-1] == value_TKD.shape[-1]:
            return _CpuAttention.apply(query_THD, key_TKD, value_TKD, self.spans, scoring.scale)
        return portable_attention(query_THD, key_TKD, value_TKD, self.spans, scoring)


def portable_attention(query: Tensor, key: Tensor, value: Tensor, spans: list[Span], scoring: Scoring) -> Tensor:
    """One call for each prompt, and one for each completion over its prompt's keys and its own."""
    sizes = [block.stop - block.start for span in spans for block in (span.prompt, *span.completions)]
    blocks = zip(query.split(sizes), key.split(sizes), value.split(sizes), strict=True)
    outputs = []
    for span in spans:
        prompt_query, prompt_key, prompt_value = next(blocks)
        outputs.append(_causal(prompt_query, prompt_key, prompt_value, scoring))
        for _ in span.completions:
            q, k, v = next(blocks)
            outputs.append(_causal(q, torch.cat([prompt_key, k]), torch.cat([prompt_value, v]), scoring))
    return torch.cat(outputs)


def _causal(query: Tensor, key: Tensor, value: Tensor, scoring: Scoring) -> Tensor:
    """The queries are the last of the keys' positions."""
    queries, keys, repeats = len(query), len(key), query.shape[1] // key.shape[1]
    q = _heads_first(query)
    k, v = (_heads_first(states.repeat_interleave(repeats, dim=1)) for states in (key, value))
    if query.is_cuda and scoring.softcap is None and (scoring.window or keys) >= keys:
        mask: Any = causal_lower_right(queries, keys)  # reaches flash attention, with no mask in memory
    else:
        mask = torch.ones(queries, keys, dtype=torch.bool, device=query.device).tril(keys - queries)
        mask = mask.triu(keys - queries - (scoring.window or keys) + 1)
    if scoring.softcap is None:
        return _tokens_first(scaled_dot_product_attention(q, k, v, mask, scale=scoring.scale))
    scores = scoring.capped(q @ k.mT * scoring.scale).masked_fill(~mask, -torch.inf)
    return _tokens_first(scores.softmax(-1, dtype=torch.float32).to(v.dtype) @ v)


def _heads_first(states_TH: Tensor, batch: int = 1) -> Tensor:
    return states_TH.unflatten(0, (batch, -1)).transpose(1, 2)


def _tokens_first(states_BHT: Tensor) -> Tensor:
    return states_BHT.transpose(1, 2).flatten(0, 1)


def _causal_runs(spans: list[Span]) -> list[tuple[slice, int]]:
    """Neighbouring blocks of one length, which a kernel can take as a batch."""
    blocks = [block for span in spans for block in (span.prompt, *span.completions)]
    runs = [list(run) for _, run in groupby(blocks, key=lambda block: block.stop - block.start)]
    return [(slice(run[0].start, run[-1].stop), len(run)) for run in runs]


def _prompt_reads(spans: list[Span]) -> list[tuple[slice, slice]]:
    return [(slice(span.prompt.stop, span.completions[-1].stop), span.prompt) for span in spans if span.completions]


class _CpuAttention(torch.autograd.Function):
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
