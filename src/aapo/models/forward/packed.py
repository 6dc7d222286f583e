"""Prompts and their completions in one row, with each prompt once, and what all prompts begin with once."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

import torch
from torch import Tensor

from aapo.devices.profiles import device_profile
from aapo.kernels.attention.cpu_sdpa import CpuAttention
from aapo.kernels.attention.flash import FlashAttention
from aapo.kernels.attention.interface import AttentionParams
from aapo.kernels.attention.spans import Span
from aapo.kernels.attention.tiled import TiledAttention
from aapo.kernels.cpu import fused_ops
from aapo.kernels.cpu.flash_attention import CpuFlash

_SHORTEST_STEM = 8


@dataclass(frozen=True)
class PromptGroup:
    """A prompt, and completions that each continue it."""

    prompt: Sequence[int]
    completions: Sequence[Sequence[int]] = ()
    masks: Sequence[Sequence[int]] = ()  # if given: 0 for each completion token that is only read, never predicted


def shared_prefix_length(prompts: Sequence[Sequence[int]]) -> int:
    """Of the system text and worked examples that they share. Each keeps a token of its own."""
    columns = zip(*(prompt[:-1] for prompt in prompts), strict=False)
    shared = sum(1 for _ in takewhile(lambda column: len(set(column)) == 1, columns))
    return shared if len(prompts) > 1 and shared >= _SHORTEST_STEM else 0


def padded_tensor(values: Sequence[int], device: torch.device) -> Tensor:
    """With zeros after the values, on a device that needs its shapes to be few."""
    spare = device_profile(device).padded(len(values)) - len(values)
    return torch.tensor([*values, *[0] * spare], dtype=torch.long).to(device)


class PackedBatch:
    """A completion's last token predicts nothing, so it is a target but not an input."""

    def __init__(self, trees: Sequence[PromptGroup], device: torch.device, flash_layers: Collection[int] = ()) -> None:
        self.device, self.flash_layers = device, flash_layers
        stem = shared_prefix_length([tree.prompt for tree in trees])
        self.spans = [Span(slice(0, stem), [])] if stem else []
        tokens, positions = list(trees[0].prompt[:stem]), list(range(stem))
        predictors: list[int] = []
        targets: list[int] = []
        for tree in trees:
            span = Span(slice(len(tokens), len(tokens) + len(tree.prompt) - stem), [], stem)
            tokens += tree.prompt[stem:]
            positions += range(stem, len(tree.prompt))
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
            padded_tensor(values, device) for values in (tokens, positions, predictors, targets)
        )
        self.of_trees = self.spans[-len(trees) :]
        self._longest = max(positions) + 1

    def attend(
        self, layer: int, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, scoring: AttentionParams
    ) -> Tensor:
        if layer in self.flash_layers and (not query_THD.is_cpu or fused_ops.takes(query_THD, key_TKD, value_TKD)):
            return self.flash(query_THD, key_TKD, value_TKD, scoring)
        is_ordinary = scoring.is_softmax and (scoring.window or self._longest) >= self._longest
        if query_THD.is_cpu and is_ordinary and query_THD.shape[-1] == value_TKD.shape[-1]:
            return CpuAttention.apply(query_THD, key_TKD, value_TKD, self.spans, scoring.scale)
        return self.tiled(query_THD, key_TKD, value_TKD, scoring)

    @cached_property
    def flash(self) -> FlashAttention | CpuFlash:
        if self.device.type == "cpu":
            return CpuFlash(self.spans, self.positions)
        return FlashAttention(self.spans, self.device)

    @cached_property
    def tiled(self) -> TiledAttention:
        return TiledAttention(self.spans, len(self.tokens), self.device)
