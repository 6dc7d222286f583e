"""The design of the study in docs/appendix/study.md. Each part was committed before any of its seeds had a result."""

from dataclasses import dataclass, field
from typing import Any

import digit_task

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
    # MaxRL takes no negative reward, so the cosine reward is shifted. That would change no other arm's advantages.
    "max_rl": {
        "algorithm": "max_rl",
        "cosine_min_value_wrong": 0,
        "cosine_max_value_wrong": 0.5,
        "cosine_min_value_correct": 1.5,
        "cosine_max_value_correct": 2,
    },
}
# The two of these that beat the control most at equal compute, over the three regimes, also run on the real model.
CANDIDATES = ["expected", "expected, K=2", "pooled", "dapo with skipping", "gspo", "cispo", "max_rl"]

# These are our own variant and its two parts. The first seeds suggested them, so they are judged on fresh seeds.
VARIANT = "pairs with reuse"
_PAIRS = {"margin": "none", "num_generations": 2, "prompts_per_step": 64}
OWN_ARMS: dict[str, dict[str, Any]] = {
    "pairs": _PAIRS,
    "reuse": {"margin": "none", "reuse_successes": True},
    VARIANT: {**_PAIRS, "reuse_successes": True},
}
FRESH_ARMS = [CONTROL, "aapo", *OWN_ARMS]
REAL_ARMS = [CONTROL, "aapo", "grpo", "pairs", VARIANT]

# These are for cold_start.py. The warm starts' rates come from trials on the first tuning seed.
COLD_START_ARMS: dict[str, dict[str, Any]] = {
    **{name: ARMS[name] for name in ("aapo", CONTROL, "grpo", "dapo")},
    "sft": {"algorithm": "sft"},
    "warm start": {"warm_start_steps": 30, "warm_start_learning_rate": 1e-3},  # These count among the regime's steps.
    "hints": {"hint_column": "solution"},
    "trained hints": {"hint_column": "solution", "hint_weight": 1},
    "teacher": {"teacher_model": "testbed:chain-teacher"},
}

# Three seeds tune a learning rate only roughly, and no interval allows for that. So where a claim on pass@1 compares
# two arms with different rates, both run again in this phase, at the first one's rate and on new seeds.
ONE_RATE = "one rate"
_FIRST_SEEDS = {"main": 0, "fresh": 200, ONE_RATE: 300}


@dataclass(frozen=True)
class Regime:
    """A task on which all arms are compared, with its recipe, its length and its seeds.

    An arm's learning rate is doubled and halved from `first_rate` until the best pass@1 has a worse one on each side.
    """

    recipe: str
    steps: int
    first_rate: float
    seed_count: int
    tuning_seeds: range
    settings: dict[str, Any] = field(default_factory=dict)
    arm_settings: dict[str, dict[str, Any]] = field(default_factory=dict)

    def seeds(self, phase: str) -> range:
        """Return the seeds of this phase of the study. No two phases share one."""
        return range(_FIRST_SEEDS[phase], _FIRST_SEEDS[phase] + self.seed_count)

    def settings_for(self, arm: str) -> dict[str, Any]:
        """Return an arm's changes to the recipe in this regime."""
        return {**self.settings, **(ARMS | OWN_ARMS | COLD_START_ARMS).get(arm, {}), **self.arm_settings.get(arm, {})}


MAX_DOUBLINGS = 3  # Tuning doubles or halves the first rate at most this many times.
TESTBED = {name: Regime(f"testbed-{name}", 100, 5e-5, 20, range(100, 103)) for name in ("easy", "hard", "cosine")}
REAL = Regime(
    "quickstart",
    20,
    2e-5,
    8,
    range(100, 102),
    # A rate that was tuned in bfloat16 is too high for float32, so the machine must not choose.
    {"num_generations_eval": 8, "eval_temperature": 0.8, "dtype": "bfloat16"},
    {arm: {"prompts_per_step": 32} for arm in ("pairs", VARIANT)},  # This gives as many samples a step as the others.
)
REGIMES = {**TESTBED, "real": REAL}
# Each seed of this regime starts from a model of its own, which lacks a different half of the task's table.
CHAINS = Regime(
    "testbed-chain",
    150,
    4e-4,
    10,
    range(100, 102),
    # DAPO's overlong penalty must begin beyond the longest right answer, or it teaches the model to stop early.
    arm_settings={"dapo": {"max_completion_length": 120, "overlong_buffer": 16}},
)
# AAPO runs here too, beside the three arms with the highest pass@1 on the chains.
DIGITS = Regime(
    digit_task.RECIPE,
    20,
    5e-5,
    3,
    range(100, 101),
    arm_settings={
        "warm start": {"warm_start_steps": 4, "warm_start_learning_rate": 2e-4},
        "teacher": {"teacher_model": str(digit_task.TEACHER)},
    },
)
ALL_REGIMES = REGIMES | {"chain": CHAINS, "digits": DIGITS}

# Each of the paper's claims has a measure, and pairs of arms in which the first should be the better.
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
