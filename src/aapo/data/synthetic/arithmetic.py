"""The quickstart's problems: sums of two numbers under 50."""

import random
from itertools import combinations_with_replacement

SETS = ("arithmetic", "arithmetic-test")
_HELD_OUT_SIZE = 100


def problems(name: str) -> list[dict[str, str]]:
    """Return the rows of the set with this name, which is one of `SETS`."""
    # Pairs are unordered, so a held-out sum is not trained on the other way round.
    pairs = list(combinations_with_replacement(range(2, 50), 2))
    generator = random.Random(0)
    generator.shuffle(pairs)
    ordered = [generator.sample(pair, 2) for pair in pairs]
    chosen = ordered[:_HELD_OUT_SIZE] if name == "arithmetic-test" else ordered[_HELD_OUT_SIZE:]
    return [{"question": f"What is {a} + {b}?", "answer": str(a + b)} for a, b in chosen]
