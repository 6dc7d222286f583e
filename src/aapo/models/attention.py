"""Our entry in transformers' attention interface.

The model sees one long row of tokens. A `Layout` knows which of them belong together, and attends.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor
from transformers import AttentionInterface

IMPLEMENTATION = "aapo"
_HARMLESS_ARGUMENTS = {"position_ids", "cache_position", "use_cache", "output_attentions", "dropout"}


@dataclass(frozen=True)
class Scoring:
    """How one layer turns query-key products into scores."""

    scale: float
    window: int | None
    softcap: float | None

    def capped(self, scores: Tensor) -> Tensor:
        return scores if self.softcap is None else torch.tanh(scores / self.softcap) * self.softcap


class Layout(Protocol):
    def attend(self, layer: int, query_THD: Tensor, key_TKD: Tensor, value_TKD: Tensor, scoring: Scoring) -> Tensor:
        """Attention over T tokens, with H query heads and K key heads. Returns [T, H, D]."""


def run_backbone(model: Any, tokens_T: Tensor, positions_T: Tensor, layout: Layout) -> Tensor:
    output = model.base_model(input_ids=tokens_T[None], position_ids=positions_T[None], use_cache=False, layout=layout)
    return output[0][0]


def _attend(
    module: Any,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    *,
    layout: Layout,
    scaling: float | None = None,
    sliding_window: int | None = None,
    softcap: float | None = None,
    **others: Any,
) -> tuple[Tensor, None]:
    unknown = [name for name, given in others.items() if name not in _HARMLESS_ARGUMENTS and torch.is_tensor(given)]
    if unknown or attention_mask is not None:
        raise NotImplementedError(f"its attention takes {unknown[0] if unknown else 'a mask of its own'}")
    scoring = Scoring(query.shape[-1] ** -0.5 if scaling is None else scaling, sliding_window, softcap)
    query, key, value = (states.squeeze(0).transpose(0, 1) for states in (query, key, value))
    return layout.attend(module.layer_idx, query, key, value, scoring)[None], None


AttentionInterface.register(IMPLEMENTATION, _attend)
