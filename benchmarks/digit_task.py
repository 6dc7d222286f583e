"""The cold-start study's task for a real model: the testbed's chains, with a sum in place of their table.

The prompt has a worked example, from which SmolLM2 copies the form of an answer. It does not follow the rule.
As a script, this prints the share of the untrained model's samples that have the form, as the reward `has_form`.
"""

import random
import re
import tempfile
from pathlib import Path

import aapo
from aapo.testbed.chains import draw_digits
from aapo.utils.storage import cache_home

RECIPE = str(Path(__file__).with_suffix(".yaml"))
TEACHER = cache_home() / "models" / "digit-task-teacher"
_STEPS = 4
_RULE = "Add the first and the last digit. Drop the first digit, and append the last digit of the sum."


def solve(digits: str) -> str:
    """Return the worked solution. For "4821", its first two lines are "4821: 4+1=5" and "8215: 8+5=13"."""
    lines = []
    for _ in range(_STEPS):
        total = int(digits[0]) + int(digits[-1])
        lines.append(f"{digits}: {digits[0]}+{digits[-1]}={total}\n")
        digits = f"{digits[1:]}{total % 10}"
    return f"{''.join(lines)}#### {digits}"


def make_rows(count: int, seed: int, held_out: bool = False) -> list[dict[str, object]]:
    """Return rows with different digits. No start is among both the held-out rows and the others."""
    rng, starts = random.Random(seed), dict[str, None]()
    while len(starts) < count:
        starts[draw_digits(rng, held_out=held_out)] = None
    example = [
        {"role": "system", "content": f"{_RULE} Do that {_STEPS} times."},
        {"role": "user", "content": "4821"},
        {"role": "assistant", "content": solve("4821")},
    ]
    return [
        {
            "prompt": [*example, {"role": "user", "content": digits}],
            "solution": solve(digits),
            "answer": solve(digits)[-4:],
        }
        for digits in starts
    ]


def datasets(seed: int) -> dict[str, list[dict[str, object]]]:
    """Return the settings that give a run this seed's training rows, and the held-out rows that all seeds share."""
    return {"dataset": make_rows(2000, seed), "eval_dataset": make_rows(50, 0, held_out=True)}


def train_teacher() -> None:
    """Make `TEACHER`, unless it exists, by supervised training on rows of its own."""
    settings = {"algorithm": "sft", "learning_rate": 2e-4, "lr_scheduler_type": "linear", "max_steps": 80}
    aapo.train(RECIPE, output_dir=TEACHER, **datasets(seed=1000), **settings)


def has_form(completions: list[list[dict[str, str]]], **_: object) -> list[float]:
    """Return 1 for each completion that has lines of sums and then a marked answer, whether right or wrong."""
    return [
        float(bool(re.fullmatch(r"(\d+: [\d+]+=\d+\n)+#### \d+", one[0]["content"].strip()))) for one in completions
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        untrained = {"algorithm": "sft", "learning_rate": 0, "max_steps": 1, "output_dir": f"{folder}/run"}
        aapo.train(RECIPE, reward_funcs=["accuracy", has_form], **datasets(seed=0), **untrained)
