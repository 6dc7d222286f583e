"""The design of the study in docs/appendix/study.md. Each part was committed before any of its seeds had a result."""

from dataclasses import dataclass, field
from typing import Any

CONTROL = "control"
ARMS: dict[str, dict[str, Any]] = {
    CONTROL: {"margin": "none"},
    "aapo": {},
    "expected": {"margin": "expected"},
    "expected, K=2": {"margin": "expected", "num_reference_generations": 2},
    "pooled": {"margin": "pooled"},
    "no clip": {"margin_clip": False},
    "moving reference": {"reference_update_steps": 20},
    **{f"G={size}": {"num_generations": size} for size in (2, 6, 10)},
    **{name: {"algorithm": name} for name in ("grpo", "gpg", "dr_grpo", "dapo")},
    "dapo with skipping": {"algorithm": "dapo", "skip_equal_prompts": True},
    **{name: {"algorithm": name, "steps_per_generation": 4} for name in ("gspo", "cispo")},
    # It takes no negative reward. No other arm's advantages would change under this shift.
    "max_rl": {
        "algorithm": "max_rl",
        "cosine_min_value_wrong": 0,
        "cosine_max_value_wrong": 0.5,
        "cosine_min_value_correct": 1.5,
        "cosine_max_value_correct": 2,
    },
}
# Of these, the two that do best against the control at equal compute, over the three regimes, meet the real model.
CANDIDATES = ["expected", "expected, K=2", "pooled", "dapo with skipping", "gspo", "cispo", "max_rl"]

# Our own variant and its two halves. The first seeds suggested them, so they are judged on fresh ones.
VARIANT = "pairs with reuse"
_PAIRS = {"margin": "none", "num_generations": 2, "prompts_per_step": 64}
OWN_ARMS: dict[str, dict[str, Any]] = {
    "pairs": _PAIRS,
    "reuse": {"margin": "none", "reuse_successes": True},
    VARIANT: {**_PAIRS, "reuse_successes": True},
}
FRESH_ARMS = [CONTROL, "aapo", *OWN_ARMS]
REAL_ARMS = [CONTROL, "aapo", "grpo", "pairs", VARIANT]

# Three seeds tune a rate only roughly, and no interval allows for that. So where a claim on pass@1 sets two arms of
# unlike rates against each other, both run again at the first one's rate, on seeds of their own.
ONE_RATE = "one rate"
_FIRST_SEEDS = {"main": 0, "fresh": 200, ONE_RATE: 300}


@dataclass(frozen=True)
class Regime:
    """An arm's rate is doubled and halved from `first_rate` until its best pass@1 has a worse one on each side."""

    recipe: str
    steps: int
    first_rate: float
    seed_count: int
    tuning_seeds: range
    settings: dict[str, Any] = field(default_factory=dict)
    of_arms: dict[str, dict[str, Any]] = field(default_factory=dict)

    def seeds(self, phase: str) -> range:
        return range(_FIRST_SEEDS[phase], _FIRST_SEEDS[phase] + self.seed_count)

    def settings_of(self, arm: str) -> dict[str, Any]:
        return {**self.settings, **(ARMS | OWN_ARMS).get(arm, {}), **self.of_arms.get(arm, {})}


MOST_DOUBLINGS = 3  # either way
TESTBED = {name: Regime(f"testbed-{name}", 100, 5e-5, 20, range(100, 103)) for name in ("easy", "hard", "cosine")}
REAL = Regime(
    "quickstart",
    20,
    2e-5,
    8,
    range(100, 102),
    # A rate that was tuned in bfloat16 is too high for float32, so the machine must not choose.
    {"num_generations_eval": 8, "eval_temperature": 0.8, "dtype": "bfloat16"},
    {arm: {"prompts_per_step": 32} for arm in ("pairs", VARIANT)},  # as many samples a step as the others
)
REGIMES = {**TESTBED, "real": REAL}

# The paper's claims: a measure, and the pairs of arms in which the first should be the better.
CLAIMS: dict[str, tuple[str, list[tuple[str, str]]]] = {
    "The margin helps, at equal steps": ("pass@1", [("aapo", CONTROL)]),
    "The margin helps, at equal compute": ("pass@1_at_budget", [("aapo", CONTROL)]),
    "Fewer zero advantages": ("zero_advantage", [("aapo", "grpo"), ("aapo", "gpg")]),
    "Higher accuracy": ("pass@1", [("aapo", "grpo"), ("aapo", "gpg")]),
    "Steadier training": ("unsteadiness", [("aapo", "grpo"), ("aapo", "gpg"), ("aapo", CONTROL)]),
    "The clip helps": ("pass@1", [("aapo", "no clip")]),
    "A frozen reference is better": ("pass@1", [("aapo", "moving reference")]),
    "Group size matters little": ("pass@1", [("G=6", "G=2"), ("G=10", "G=6")]),
}
OWN_CLAIMS: dict[str, tuple[str, list[tuple[str, str]]]] = {
    f"Our variant is better, at equal {what}": (measure, [(VARIANT, "aapo"), (VARIANT, CONTROL), (VARIANT, "pairs")])
    for what, measure in (("steps", "pass@1"), ("compute", "pass@1_at_budget"))
}
