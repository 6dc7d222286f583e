"""The testbed's task with dependent steps: applying one rule to four digits many times over.

The rule drops the first digit, and appends the one that a fixed table gives for the first and the last. A step can be
undone, so a mistake is never repaired. The question "3>4821?" asks for three steps, and its solution counts them down:

    2>8219
    1>2199
    0>1997
    ####1997

The starting model has seen only half of the table. Elsewhere its pretraining data guesses, and so does the model.
"""

import random
import zlib
from collections.abc import Collection
from itertools import product

Pair = tuple[str, str]

DIGITS = "0123456789"
MOST_STEPS = 16
WORDS = [*DIGITS, *(f"{count}>" for count in range(MOST_STEPS + 1)), "?", "\n", "####"]
STEP_COUNTS = {"testbed:chain": range(12, MOST_STEPS + 1), "testbed:chain-easy": range(1, 4)}
DATASET_NAMES = (*STEP_COUNTS, *(f"{name}-test" for name in STEP_COUNTS))
_NUM_TRAINING_PROBLEMS = 4000
_NUM_HELD_OUT_PROBLEMS = 200
# Each column of the table is one order of the digits, so no entry can be told from its neighbours.
_COLUMNS = ["5269074138", "0163985247", "9135640287", "3027918645", "1350467289"]
_COLUMNS += ["8653492107", "3147925806", "8629713405", "8597243610", "1475608293"]


def unknown_pairs(seed: int) -> set[Pair]:
    """Return the half of the (first, last) digit pairs whose table entries the model of this seed never sees."""
    pairs = list(product(DIGITS, DIGITS))
    return set(random.Random(seed).sample(pairs, len(pairs) // 2))


def draw_digits(rng: random.Random, *, held_out: bool = False) -> str:
    """Draw four digits to start a chain from. With `held_out`, draw from the tenth that training never sees."""
    while True:
        digits = "".join(rng.choices(DIGITS, k=4))
        if (zlib.crc32(digits.encode()) % 10 == 0) == held_out:
            return digits


def make_row(digits: str, steps: int, rng: random.Random, guessed: Collection[Pair] = ()) -> dict[str, str]:
    """Return the question, the worked solution and the answer for applying the rule to `digits` this many times.

    For a pair in `guessed`, a random digit is used instead of the table's, so the solution and answer may be wrong.
    """
    question, lines = f"{steps}>{digits}?", []
    for steps_left in reversed(range(steps)):
        first, last = digits[0], digits[-1]
        digits = digits[1:] + (rng.choice(DIGITS) if (first, last) in guessed else _COLUMNS[int(last)][int(first)])
        lines.append(f"{steps_left}>{digits}\n")
    return {"question": question, "solution": f"{''.join(lines)}####{digits}", "answer": digits}


def generate_problems(name: str) -> list[dict[str, str]]:
    """Generate the rows of one of this task's data sets. A name that ends in "-test" gives held-out starts."""
    held_out, rng = name.endswith("-test"), random.Random(0)
    rows: dict[str, dict[str, str]] = {}
    while len(rows) < (_NUM_HELD_OUT_PROBLEMS if held_out else _NUM_TRAINING_PROBLEMS):
        row = make_row(draw_digits(rng, held_out=held_out), rng.choice(STEP_COUNTS[name.removesuffix("-test")]), rng)
        rows[row["question"]] = row
    return list(rows.values())
