"""Each algorithm is a choice of the same few parts."""

from dataclasses import dataclass
from typing import Literal

Margin = Literal["paired", "expected", "none"]
TokenLoss = Literal["log_prob", "clipped_ratio"]
Normaliser = Literal["group_tokens", "completion_length", "step_tokens", "max_length"]


@dataclass(frozen=True)
class Algorithm:
    token_loss: TokenLoss
    normaliser: Normaliser
    scale_rewards: bool = True
    margin: Margin = "none"
    beta: float = 0.0
    epsilon: float = 0.2
    epsilon_high: float | None = None
    dynamic_sampling: bool = False
    overlong_factor: float = 0.0


PRESETS = {
    "aapo": Algorithm("log_prob", "group_tokens", margin="paired"),
    "grpo": Algorithm("clipped_ratio", "completion_length", beta=0.04),
    "gpg": Algorithm("log_prob", "group_tokens", scale_rewards=False),
    "dapo": Algorithm("clipped_ratio", "step_tokens", epsilon_high=0.28, dynamic_sampling=True, overlong_factor=1.0),
    "dr_grpo": Algorithm("clipped_ratio", "max_length", scale_rewards=False),
}
