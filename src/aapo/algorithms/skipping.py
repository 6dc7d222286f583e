"""GRESO's rule for skipping prompts whose last groups had equal outcomes, before anything is sampled."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

Difficulty = Literal["easy", "hard", "mixed"]

_MIN_PROBABILITY = 0.01
_MIN_BASE, _MAX_BASE, _BASE_STEP = 0.05, 0.95, 0.01
# The rule aims for these shares of the sampled groups.
_TARGET_SHARES: dict[Difficulty, float] = {"easy": 0.25 / 3, "hard": 0.25 * 2 / 3}


@dataclass(frozen=True)
class Streaks:
    """How many times in a row each prompt was easy or hard. A checkpoint stores these fields as JSON."""

    of_rows: dict[str, tuple[Difficulty, int]] = field(default_factory=dict)
    # A prompt is sampled with the probability base ** streak.
    bases: dict[Difficulty, float] = field(default_factory=lambda: dict.fromkeys(_TARGET_SHARES, 0.5))

    def sampling_probability(self, row: int) -> float:
        """Return the probability that the row is sampled when its turn comes."""
        difficulty, length = self.of_rows.get(str(row), ("easy", 0))
        return max(self.bases[difficulty] ** length, _MIN_PROBABILITY)

    def after(self, groups: Sequence[tuple[int, Difficulty]]) -> "Streaks":
        """Return the streaks after a step, given the row and the difficulty of each of its groups.

        A mixed group ends its row's streak. The base probability of easy or of hard prompts falls if such groups
        reached their target share of the step, and otherwise rises.
        """
        of_rows, bases = dict(self.of_rows), {}
        for row, difficulty in groups:
            previous, length = of_rows.pop(str(row), (difficulty, 0))
            if difficulty != "mixed":
                of_rows[str(row)] = difficulty, length + 1 if previous == difficulty else 1
        for kind, target in _TARGET_SHARES.items():
            is_common = sum(difficulty == kind for _, difficulty in groups) >= target * len(groups)
            change = -_BASE_STEP if is_common else _BASE_STEP
            bases[kind] = min(max(self.bases[kind] + change, _MIN_BASE), _MAX_BASE)
        return Streaks(of_rows, bases)
