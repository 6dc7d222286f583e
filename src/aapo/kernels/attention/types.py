"""The types that all attention backends share.

The model sees one long row of tokens, with no batch axis and no mask. An `AttentionBackend` knows which of the tokens
belong together, and computes each layer's attention. In a packed row, a `Span` locates each prompt and its completions:

    | shared prefix | prompt 1 | completion 1a | completion 1b | prompt 2 | completion 2a |

A tensor's suffix names its axes: T for tokens, H for query heads, K for key-value heads and D for a head's features.
"""

from dataclasses import dataclass, field, replace
from typing import Protocol

import torch
from torch import Tensor


@dataclass(frozen=True)
class Span:
    """The place in a packed row of one prompt, and of the completions that come straight after it."""

    prompt: slice
    completions: list[slice]
    prefix_length: int = 0  # This many tokens at the start of the row are a shared prefix, which this prompt continues.

    @property
    def blocks(self) -> list[slice]:
        """The slices of the prompt and of each completion. Attention is causal within each of these blocks."""
        return [self.prompt, *self.completions]


@dataclass(frozen=True)
class AttentionParams:
    """How one layer turns query-key products into attention weights."""

    scale: float
    window: int | None = None  # With a sliding window, a query sees this many keys, including its own.
    softcap: float | None = None
    sinks_H: Tensor | None = field(default=None, compare=False)  # A sink is an extra score that draws weight away.

    @property
    def is_softmax(self) -> bool:
        """Whether the weights are an ordinary softmax, with no soft cap or sinks, as fused kernels require."""
        return self.softcap is None and self.sinks_H is None


@dataclass(frozen=True)
class AttentionShape:
    """What is needed to choose and test a kernel for one attention layer. Equal layers share a self-test."""

    num_heads: int  # This is the number of query heads.
    num_kv_heads: int  # This is the number of key-value heads.
    head_dim: int  # Each head of a query or a key has this many features.
    value_head_dim: int
    scale: float
    window: int | None
    is_softmax: bool

    def random_inputs(
        self, tokens: int, device: torch.device, dtype: torch.dtype, outliers: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return a random query, key and value for this many tokens, which are the same on every call.

        With `outliers`, about 250 is added to every attention score, as Qwen2's biases do.
        """
        generator = torch.Generator().manual_seed(tokens)
        query = torch.randn(tokens, self.num_heads, self.head_dim, generator=generator)
        key = torch.randn(tokens, self.num_kv_heads, self.head_dim, generator=generator)
        value = torch.randn(tokens, self.num_kv_heads, self.value_head_dim, generator=generator)
        query *= self.head_dim**-0.5 / self.scale
        if outliers:
            query[..., 0] = 2.5 / self.scale
            key[..., 0] = 100
        return query.to(device, dtype), key.to(device, dtype), value.to(device, dtype)

    def with_max_window(self, window: int) -> "AttentionShape":
        """Return a copy whose sliding window, if any, is at most `window`, so that it matters on a short test input."""
        return replace(self, window=min(self.window, window)) if self.window else self

    @property
    def test_params(self) -> AttentionParams:
        """The `AttentionParams` with which to test a kernel. A large soft cap stands in for any soft cap or sinks."""
        return AttentionParams(self.scale, self.window, softcap=None if self.is_softmax else 1000.0)


class AttentionBackend(Protocol):
    """Computes every layer's attention for one forward pass."""

    def attend(
        self, layer: int, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, params: AttentionParams
    ) -> Tensor:
        """Return this layer's attention output, of shape [T, H, D]."""
