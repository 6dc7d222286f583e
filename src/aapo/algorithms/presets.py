"""The algorithms. Each is a choice of the same few parts, and the trainer has no other knowledge of them."""

from dataclasses import asdict, dataclass
from typing import Literal

from aapo.errors import AapoError, did_you_mean

Margin = Literal["paired", "expected", "pooled", "none"]
TokenLoss = Literal["log_prob", "clipped_ratio", "cispo"]
Normaliser = Literal["group_tokens", "completion_length", "step_tokens", "max_length"]
Scale = bool | Literal["mean"]
RatioLevel = Literal["token", "sequence"]

CISPO_CAP = 5.0


@dataclass(frozen=True)
class Algorithm:
    """The parts and hyperparameters of one algorithm. Settings can override all but `advantage_estimator`."""

    token_loss: TokenLoss
    normaliser: Normaliser
    scale_rewards: Scale = True
    margin: Margin = "none"
    beta: float = 0.0
    epsilon: float = 0.2
    epsilon_high: float | None = None
    dynamic_sampling: bool = False
    overlong_factor: float = 0.0
    importance_sampling_level: RatioLevel = "token"
    advantage_estimator: str = "group_relative"  # This is a key of `estimators.ESTIMATORS`, or "supervised".

    def as_settings(self) -> dict[str, object]:
        """Return the values that this algorithm gives to the settings that the user leaves unset."""
        return {name: value for name, value in asdict(self).items() if name != "advantage_estimator"}

    @property
    def is_supervised(self) -> bool:
        """Whether it samples nothing, and trains on the data's own completions with an advantage of 1."""
        return self.advantage_estimator == "supervised"

    @property
    def skips_zero_advantages(self) -> bool:
        """Whether a rollout whose advantages are all 0 has no gradient, so that the update can leave it out."""
        return self.token_loss in ("log_prob", "clipped_ratio", "cispo") and not self.beta

    @property
    def has_ratio(self) -> bool:
        """Whether the token loss has a probability ratio, which several updates on one batch need."""
        return self.token_loss in ("clipped_ratio", "cispo")

    @property
    def ratio_bounds(self) -> tuple[float, float]:
        """The range to which the probability ratio is clipped. As in TRL, `epsilon_high` is CISPO's cap itself."""
        if self.token_loss == "cispo":
            return 0.0, self.epsilon_high or CISPO_CAP
        return 1 - self.epsilon, 1 + (self.epsilon_high or self.epsilon)


PRESETS = {
    "aapo": Algorithm("log_prob", "group_tokens", margin="paired"),
    "grpo": Algorithm("clipped_ratio", "completion_length", beta=0.04),
    "gpg": Algorithm("log_prob", "group_tokens", scale_rewards=False),
    "dapo": Algorithm("clipped_ratio", "step_tokens", epsilon_high=0.28, dynamic_sampling=True, overlong_factor=1.0),
    "dr_grpo": Algorithm("clipped_ratio", "max_length", scale_rewards=False),
    "gspo": Algorithm(
        "clipped_ratio", "completion_length", epsilon=3e-4, epsilon_high=4e-4, importance_sampling_level="sequence"
    ),
    "cispo": Algorithm("cispo", "step_tokens", epsilon_high=CISPO_CAP),
    "max_rl": Algorithm("clipped_ratio", "step_tokens", scale_rewards="mean"),
    "sft": Algorithm("log_prob", "step_tokens", scale_rewards=False, advantage_estimator="supervised"),
}


def find_preset(name: str) -> Algorithm:
    """Return the algorithm of this name, or raise an error that lists the names."""
    if name not in PRESETS:
        raise AapoError(f"Unknown algorithm '{name}'.{did_you_mean(name, PRESETS)} Choose from {', '.join(PRESETS)}.")
    return PRESETS[name]
