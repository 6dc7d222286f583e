"""The fast path: prompts and completions packed into one row, in which each prompt and any shared prefix occur once."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

import torch
from torch import Tensor

from aapo.devices.profiles import device_profile
from aapo.kernels.attention.cpu_sdpa import CpuSdpaAttention, can_use_cpu_sdpa
from aapo.kernels.attention.flash import FlashAttention
from aapo.kernels.attention.tiled import TiledAttention
from aapo.kernels.attention.types import AttentionParams, Span
from aapo.kernels.cpu import fused_ops
from aapo.kernels.cpu.flash_attention import CpuFlashAttention

_MIN_SHARED_PREFIX = 8


@dataclass(frozen=True)
class PromptGroup:
    """A prompt, and completions that each continue it, as token ids."""

    prompt: Sequence[int]
    completions: Sequence[Sequence[int]] = ()
    masks: Sequence[Sequence[int]] = ()  # If given, a 0 marks a completion token that is read but never predicted.


def shared_prefix_length(prompts: Sequence[Sequence[int]]) -> int:
    """Return the length of the prefix that all prompts share, such as a system prompt.

    Return 0 if there is only one prompt, or the prefix is too short to be worth sharing. No prompt's last token is
    counted, so that each keeps a token of its own.
    """
    columns = zip(*(prompt[:-1] for prompt in prompts), strict=False)
    length = sum(1 for _ in takewhile(lambda column: len(set(column)) == 1, columns))
    return length if len(prompts) > 1 and length >= _MIN_SHARED_PREFIX else 0


def padded_tensor(values: Sequence[int], device: torch.device) -> Tensor:
    """Return the integers as a tensor on the device, with zeros appended if it needs few tensor shapes, as MPS does."""
    padding = [0] * (device_profile(device).padded_size(len(values)) - len(values))
    return torch.tensor([*values, *padding], dtype=torch.long).to(device)


class PackedBatch:
    """Prompt groups laid out in one row. It is also the `AttentionBackend` for a forward pass over that row.

    `tokens` and `positions` are the model's inputs. The output at `logit_indices[i]` predicts `targets[i]`.
    """

    def __init__(self, groups: Sequence[PromptGroup], device: torch.device, flash_layers: Collection[int] = ()) -> None:
        self.device, self.flash_layers = device, flash_layers
        prefix_length = shared_prefix_length([group.prompt for group in groups])
        # A shared prefix gets a span of its own, before those of the groups.
        self.spans = [Span(slice(0, prefix_length), [])] if prefix_length else []
        tokens = list(groups[0].prompt[:prefix_length])
        positions = list(range(prefix_length))
        logit_indices: list[int] = []
        targets: list[int] = []
        for group in groups:
            start = len(tokens)
            tokens += group.prompt[prefix_length:]
            positions += range(prefix_length, len(group.prompt))
            span = Span(slice(start, len(tokens)), [], prefix_length)
            for completion in group.completions:
                start = len(tokens)
                inputs = completion[:-1]  # The last token predicts nothing, so it is only a target.
                tokens += inputs
                positions += range(len(group.prompt), len(group.prompt) + len(inputs))
                logit_indices += [span.prompt.stop - 1, *range(start, len(tokens))]
                targets += completion
                if inputs:
                    span.completions.append(slice(start, len(tokens)))
            self.spans.append(span)
        self.tokens, self.positions, self.logit_indices, self.targets = (
            padded_tensor(values, device) for values in (tokens, positions, logit_indices, targets)
        )
        self.group_spans = self.spans[-len(groups) :]
        self._max_length = max(positions) + 1

    def attend(
        self, layer: int, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, params: AttentionParams
    ) -> Tensor:
        """Return the layer's attention output, computed by the fastest implementation that supports the layer."""
        if layer in self.flash_layers and (not query_THD.is_cpu or fused_ops.supports(query_THD, key_TKD, value_TKD)):
            return self.flash_attention(query_THD, key_TKD, value_TKD, params)
        sees_everything = not params.window or params.window >= self._max_length
        is_ordinary = params.is_softmax and sees_everything and query_THD.shape[-1] == value_TKD.shape[-1]
        if query_THD.is_cpu and is_ordinary and can_use_cpu_sdpa():
            return CpuSdpaAttention.apply(query_THD, key_TKD, value_TKD, self.spans, params.scale)
        return self.tiled_attention(query_THD, key_TKD, value_TKD, params)

    @cached_property
    def flash_attention(self) -> FlashAttention | CpuFlashAttention:
        """The function that computes attention over this row with the flash kernel of the CPU or of CUDA."""
        if self.device.type == "cpu":
            return CpuFlashAttention(self.spans, self.positions)
        return FlashAttention(self.spans, self.device)

    @cached_property
    def tiled_attention(self) -> TiledAttention:
        """The function that computes attention over this row in tiles, which works for any layer and device."""
        return TiledAttention(self.spans, len(self.tokens), self.device)
