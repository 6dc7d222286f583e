"""The measures of a set of problems: "pass@K", the total "reward", and its parts "rewards/NAME".

They are read from a row of evals.jsonl, or from a benchmark's entry in results.json.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from aapo.scores.intervals import Score, mean_over_seeds

Row = dict[str, Any]


def is_pass_rate(measure: str) -> bool:
    return measure.startswith("pass@")


def scores_of(row: Row) -> dict[str, Score]:
    """Return the row's pass@k and reward scores, by the name of their measure.

    A reward that was stored as a plain number gets an interval of no width.
    """
    scores = {}
    for name, entry in {**row, **row.get("intervals", {})}.items():
        if isinstance(entry, dict) and (is_pass_rate(name) or name.partition("/")[0] in ("reward", "rewards")):
            scores[name] = Score(**entry)
        elif name == "reward" and entry is not None:
            scores[name] = Score(entry, entry, entry)
    return scores


def pool_seeds(rows: Iterable[Row], measure: str) -> Score:
    """Return the mean score in one measure over these rows, of which each seed has one."""
    return mean_over_seeds([scores_of(row)[measure] for row in rows], is_share=is_pass_rate(measure))


def changes_of(row: Row) -> dict[str, Score]:
    """Return each measure's change since step 0, as a row of evals.jsonl stores it, or {} if the row has none."""
    return {name: Score(**entry) for name, entry in row.get("differences", {}).items()}


def measures_to_show(rows: Sequence[Row]) -> list[str]:
    """Return the names of the measures to show for these rows, with the main one first.

    They are "pass@1", "reward" and the reward's parts, as far as the rows have them, and "reward" comes first if any
    row lacks pass@1. A reward's only part is left out if it equals the reward. If no part remains, the reward is left
    out if it equals pass@1.
    """
    scores = [scores_of(row) for row in rows]
    names = dict.fromkeys(name for of_row in scores for name in of_row)

    def are_equal(first: str, second: str) -> bool:
        pairs = [(of_row.get(first), of_row.get(second)) for of_row in scores if first in of_row]
        return all(one and other and math.isclose(one.value, other.value) for one, other in pairs)

    parts = [name for name in names if name.startswith("rewards/")]
    if len(parts) == 1 and are_equal(parts[0], "reward"):
        parts = []
    totals = ["pass@1", "reward"] if parts or not are_equal("reward", "pass@1") else ["pass@1"]
    if not all("pass@1" in of_row for of_row in scores):
        totals.reverse()
    return [name for name in totals if name in names] + parts


def measure_label(measure: str) -> str:
    """Return the name under which a measure is shown: "accuracy" for "pass@1", and otherwise its own."""
    return "accuracy" if measure == "pass@1" else measure


def format_score(score: Score, measure: str, is_difference: bool = False) -> str:
    """Format a score in this measure, with its interval. With `is_difference`, the numbers have signs.

    A pass rate is a percentage, or points if it is a difference. A reward has three decimals, and its interval is left
    out if that has no width.
    """
    if is_pass_rate(measure):
        return format(score, "+" if is_difference else "%")
    return format(score if score.low < score.high else score.value, "+.3f" if is_difference else ".3f")
