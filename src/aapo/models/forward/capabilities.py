"""The paths that a model takes. The start-up trials decide, and the model and its copies carry the result."""

from dataclasses import dataclass, field
from typing import Any

from aapo.kernels.attention.interface import AttentionShape
from aapo.kernels.self_test import SelfTestResult
from aapo.models.forward.softmax import LogitRule


@dataclass
class Capabilities:
    rule: LogitRule | None = None  # if it is known, logits are made a chunk at a time
    outcomes: list[SelfTestResult] = field(default_factory=list)

    # The fast path: packed rows, under our attention.
    is_fast: bool = False
    own_attention: str | None = None  # transformers' name for the one that ours replaced
    layers: dict[int, AttentionShape] = field(default_factory=dict)
    flash_layers: set[int] = field(default_factory=set)

    # The plain path: padded rows, under the model's own attention and cache.
    has_cache: bool = False  # whose rows can be copied and dropped
    pads_left: bool = False
    shares_prompts: bool = False  # in the update too: the gradient flows back through the cache
    rope_switch: int | None = None  # a batch of more tokens than this has other positions throughout

    def is_long(self, tokens: int) -> bool:
        return self.rope_switch is not None and tokens > self.rope_switch


def route_of(model: Any) -> Capabilities:
    return getattr(model, "aapo_route", None) or Capabilities()
