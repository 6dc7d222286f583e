"""Our entry in transformers' attention interface.

The model sees one long row of tokens. A `Layout` knows which of them belong together, and attends.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention
from transformers import AttentionInterface

IMPLEMENTATION = "aapo"
_HARMLESS_ARGUMENTS = {"position_ids", "cache_position", "use_cache", "output_attentions", "dropout"}

States = tuple[Tensor, Tensor, Tensor]  # a query, a key and a value


@dataclass(frozen=True)
class AttentionParams:
    """How one layer turns query-key products into weights."""

    scale: float
    window: int | None = None
    softcap: float | None = None
    sinks_H: Tensor | None = field(default=None, compare=False)  # a score for each head that draws weight away

    @property
    def is_softmax(self) -> bool:
        """Whether it is what fused kernels compute."""
        return self.softcap is None and self.sinks_H is None


@dataclass(frozen=True)
class AttentionShape:
    """The shape of one layer's attention."""

    queries: int
    keys: int
    size: int
    value_size: int
    scale: float
    window: int | None
    is_softmax: bool

    def example(self, tokens: int, device: torch.device, dtype: torch.dtype, outliers: bool) -> States:
        """A query, key and value for a trial. Outliers, as Qwen2's biases make them, add 250 to every score."""
        generator = torch.Generator().manual_seed(tokens)
        shapes = (self.queries, self.size), (self.keys, self.size), (self.keys, self.value_size)
        query, key, value = (torch.randn(tokens, *shape, generator=generator) for shape in shapes)
        query *= self.size**-0.5 / self.scale
        if outliers:
            query[..., 0], key[..., 0] = 2.5 / self.scale, 100
        return query.to(device, dtype), key.to(device, dtype), value.to(device, dtype)

    def shortened(self, window: int) -> "AttentionShape":
        """With a window that shows on a trial's few tokens."""
        return replace(self, window=self.window and min(self.window, window))

    @property
    def scoring(self) -> AttentionParams:
        return AttentionParams(self.scale, self.window, softcap=None if self.is_softmax else 1000.0)


class AttentionBackend(Protocol):
    def attend(
        self, layer: int, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, scoring: AttentionParams
    ) -> Tensor:
        """Attention over T tokens, with H query heads and K key heads. Returns [T, H, D]."""


def run_backbone(model: Any, tokens_T: Tensor, positions_T: Tensor, layout: AttentionBackend) -> Tensor:
    output = model.base_model(input_ids=tokens_T[None], position_ids=positions_T[None], use_cache=False, layout=layout)
    return output[0][0]


def masked_attention(
    query_BQHD: Tensor, key_BKLD: Tensor, value_BKLD: Tensor, bias_BQL: Tensor, how: AttentionParams
) -> Tensor:
    """Attention on any device, in float32: real models' scores reach thousands, where bfloat16 counts in eights.

    The R query heads of a key head stand in line as more queries, so that no key is copied for them.
    """
    (_, queries, _, _), key_heads = query_BQHD.shape, key_BKLD.shape[1]
    query_BKQRD = query_BQHD.float().unflatten(2, (key_heads, -1)).transpose(1, 2)
    bias_B1QRL = bias_BQL[:, None, :, None].expand(-1, -1, -1, query_BKQRD.shape[3], -1)
    query, key, value = query_BKQRD.flatten(2, 3), key_BKLD.float(), value_BKLD.float()
    if how.is_softmax:
        output = scaled_dot_product_attention(query, key, value, bias_B1QRL.flatten(2, 3), scale=how.scale)
    else:
        scores = (query @ key.mT * how.scale).unflatten(2, (queries, -1))
        output = attention_weights(scores, bias_B1QRL, how).flatten(2, 3) @ value
    return output.unflatten(2, (queries, -1)).transpose(1, 2).flatten(2, 3).to(query_BQHD.dtype)


def attention_weights(scores_BKQRL: Tensor, bias: Tensor, how: AttentionParams) -> Tensor:
    if how.softcap is not None:
        scores_BKQRL = torch.tanh(scores_BKQRL / how.softcap) * how.softcap
    if how.sinks_H is None:
        return (scores_BKQRL + bias).softmax(-1)
    sinks = how.sinks_H.float().view(scores_BKQRL.shape[1], 1, -1, 1).expand(*scores_BKQRL.shape[:-1], 1)
    return torch.cat([scores_BKQRL + bias, sinks], -1).softmax(-1)[..., :-1]


def _attend(
    module: Any,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    *,
    layout: AttentionBackend,
    scaling: float | None = None,
    sliding_window: int | None = None,
    softcap: float | None = None,
    s_aux: Tensor | None = None,
    **others: Any,
) -> tuple[Tensor, None]:
    unknown = [name for name, given in others.items() if name not in _HARMLESS_ARGUMENTS and torch.is_tensor(given)]
    if unknown or attention_mask is not None:
        raise NotImplementedError(f"its attention takes {unknown[0] if unknown else 'a mask of its own'}")
    scoring = AttentionParams(
        query.shape[-1] ** -0.5 if scaling is None else scaling, sliding_window or None, softcap, s_aux
    )
    query, key, value = (states.squeeze(0).transpose(0, 1) for states in (query, key, value))
    return layout.attend(module.layer_idx, query, key, value, scoring)[None], None


AttentionInterface.register(IMPLEMENTATION, _attend)
