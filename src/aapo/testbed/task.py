"""The testbed's task: sums of small numbers.

A question that ends in "=" is answered with the total. One that ends in "?" may be worked out, an addition to a line.
"""

import random
import zlib
from itertools import accumulate
from typing import NamedTuple

LARGEST_TERM = 25
_NUM_TRAINING_PROBLEMS = 400
_NUM_HELD_OUT_PROBLEMS = 500


class Regime(NamedTuple):
    """The questions of one of the testbed's data sets. Each draws one of `term_counts` and one of `endings`."""

    term_counts: tuple[int, ...]
    endings: str


REGIMES = {
    "testbed:medium": Regime((5,), "="),
    "testbed:easy": Regime((3,), "=?"),
    "testbed:hard": Regime((6,), "="),  # Pretraining never shows six terms.
    "testbed:cosine": Regime((3, 4), "?"),
}
DATASET_NAMES = (*REGIMES, *(f"{name}-test" for name in REGIMES))


def draw_terms(count: int, rng: random.Random, *, held_out: bool = False) -> tuple[int, ...]:
    """Draw `count` terms for a sum. With `held_out`, draw from the tenth of all sums that training never sees.

    Whether a sum is held out does not depend on the order of its terms.
    """
    while True:
        terms = tuple(rng.randint(1, LARGEST_TERM) for _ in range(count))
        is_held_out = zlib.crc32(bytes(sorted(terms))) % 10 == 0
        if is_held_out == held_out:
            return terms


def format_question(terms: tuple[int, ...], ending: str) -> str:
    """Write a question: (12, 5, 20) and "?" give "12+5+20?"."""
    return "+".join(map(str, terms)) + ending


def format_worked_answer(terms: tuple[int, ...]) -> str:
    """Write a sum out step by step: (12, 5, 20) gives the lines "12+5=17" and "17+20=37"."""
    additions = zip(accumulate(terms), terms[1:], strict=False)
    return "\n".join(f"{total}+{term}={total + term}" for total, term in additions)


def generate_problems(name: str, seed: int = 0) -> list[dict[str, str]]:
    """Generate the rows of one of the testbed's data sets. A name that ends in "-test" gives held-out sums."""
    regime = REGIMES[name.removesuffix("-test")]
    held_out = name.endswith("-test")
    rng = random.Random(seed)
    endings: dict[tuple[int, ...], str] = {}
    while len(endings) < (_NUM_HELD_OUT_PROBLEMS if held_out else _NUM_TRAINING_PROBLEMS):
        ending = rng.choice(regime.endings)
        terms = draw_terms(rng.choice(regime.term_counts), rng, held_out=held_out)
        endings[terms] = ending
    return [{"question": format_question(terms, end), "answer": str(sum(terms))} for terms, end in endings.items()]
