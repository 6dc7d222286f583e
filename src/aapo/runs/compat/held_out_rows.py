"""Rows of evals.jsonl from earlier releases, which stored neither a reward's interval nor a difference from step 0."""

from dataclasses import asdict
from functools import cache
from typing import Any

from aapo.runs.folder import RunFolder
from aapo.scores.rewards import differences_from_start, reward_scores
from aapo.utils.storage import read_jsonl

Row = dict[str, Any]
Groups = list[list[Row]]  # These are a set's stored samples, with a list for each problem.


def read_held_out_rows(folder: RunFolder) -> list[Row]:
    """Return the rows of evals.jsonl, computing `intervals` and `differences` from the samples if a row lacks them."""
    rows, read_groups = read_jsonl(folder.evals), folder.read_eval_groups

    @cache
    def groups_at_start(name: str) -> Groups:
        return next((read_groups(row) for row in rows if (row["name"], row["step"]) == (name, 0)), [])

    return [
        row if "intervals" in row else _upgrade(row, read_groups(row), groups_at_start(row["name"])) for row in rows
    ]


def _upgrade(row: Row, groups: Groups, at_start: Groups) -> Row:
    """Return a row of evals.jsonl with its rewards, `intervals` and `differences` computed from its samples.

    `groups` are its samples, and `at_start` those of step 0. A row whose samples are gone is returned as it is.
    """
    if len(groups) != row["problems"]:  # The samples have been deleted.
        return row
    scores = reward_scores(groups)
    row = row | {name: score.value for name, score in scores.items()}
    row["intervals"] = {name: asdict(score) for name, score in scores.items()}
    # The first release did not notice if a set changed between two starts.
    if row["step"] and [group[0]["question"] for group in groups] == [group[0]["question"] for group in at_start]:
        row["differences"] = differences_from_start(groups, at_start)
    return row
