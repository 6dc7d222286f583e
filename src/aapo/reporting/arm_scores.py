"""Each arm's held-out score before and after training, and its difference from the control."""

from collections.abc import Sequence
from dataclasses import dataclass

from aapo.reporting.arms import Arms, all_runs
from aapo.reporting.measures import Row, changes_of, pool_seeds, scores_of
from aapo.reporting.runs import Run
from aapo.scores import intervals
from aapo.scores.intervals import Score, mean_over_seeds

RowsBySeed = dict[int, Row]
RowsByStep = dict[int, RowsBySeed]

UNLIKE_REWARDS = "The arms' rewards differ in their parts or weights, so compare the parts and not the totals."


@dataclass
class ArmScores:
    """One arm's scores in one measure on one held-out set, over its seeds."""

    label: str
    is_control: bool
    seeds: int
    first_step: int
    last_steps: list[int]  # These are the steps that `after` comes from. They may differ between seeds.
    before: Score
    after: Score
    change: Score | None  # This is the difference from step 0, paired by problem.
    difference: Score | None = None  # This is the difference from the control.
    joint: Score | None = None  # If that is paired by seed, this is the same with a correction for several arms.
    compared_at: int | None = None  # While either arm is unfinished, both are compared at this step.


def score_arms(arms: Arms, set_name: str, measure: str) -> list[ArmScores]:
    """Return the scores of each arm that has this measure. The control is the first arm that has scored the set.

    Two arms that have both ended are compared by the models that they exported, since they may differ in length on
    purpose. Until then they are compared at the last step that both have scored.
    """
    control = next((label for label, runs in arms.items() if any(run.evals_on(set_name) for run in runs)), "")
    rows = {label: _rows_by_step(runs, set_name, measure) for label, runs in arms.items()}
    rows = {label: by_step for label, by_step in rows.items() if by_step}
    final_rows = {label: _final_rows(arms[label], by_step) for label, by_step in rows.items()}
    results = []
    for label, by_step in rows.items():
        last = final_rows[label] or by_step[max(by_step)]
        changes = [changes_of(row)[measure] for row in last.values() if measure in changes_of(row)]
        result = ArmScores(
            label=label,
            is_control=label == control,
            seeds=len(last),
            first_step=min(by_step),
            last_steps=sorted({row["step"] for row in last.values()}),
            before=pool_seeds(by_step[min(by_step)].values(), measure),
            after=pool_seeds(last.values(), measure),
            change=mean_over_seeds(changes) if len(changes) == len(last) else None,
        )
        if label != control and control in rows:
            if final_rows[label] and final_rows[control]:
                result.difference, result.joint = _difference(last, final_rows[control], measure, len(rows) - 1)
            elif step := max(rows[control].keys() & by_step.keys(), default=0):
                result.difference, result.joint = _difference(
                    by_step[step], rows[control][step], measure, len(rows) - 1
                )
                result.compared_at = step
        results.append(result)
    return results


def have_unlike_rewards(arms: Arms, set_name: str) -> bool:
    """Return whether the runs add up different parts, or weigh them differently, to get their reward on this set."""
    sums = set()
    for run in all_runs(arms):
        for row in run.evals_on(set_name)[-1:]:
            parts = frozenset(name for name in scores_of(row) if name.startswith("rewards/"))
            weights = run.settings["reward_weights"] or [1] * len(run.settings["reward_funcs"])
            if parts:  # Earlier releases stored none.
                sums.add((parts, *weights))
    return len(sums) > 1


def _rows_by_step(runs: Sequence[Run], set_name: str, measure: str) -> RowsByStep:
    """Return the runs' rows of evals.jsonl that have this set and this measure, by step and then by seed."""
    rows: RowsByStep = {}
    for run in runs:
        for row in run.evals_on(set_name):
            if measure in scores_of(row):
                rows.setdefault(row["step"], {})[run.seed] = row
    return rows


def _final_rows(runs: Sequence[Run], rows: RowsByStep) -> RowsBySeed:
    """Return the row of `rows` that scores each finished run's exported model, by seed.

    The result is empty if there is no such row, or if an unfinished run has scored a step that no finished run reached.
    """
    final_rows, longest = {}, 0
    for run in runs:
        if run.final_step is not None and run.seed in rows.get(run.final_step, ()):
            final_rows[run.seed] = rows[run.final_step][run.seed]
            longest = max(longest, len(run.metrics))
    return final_rows if max(rows) <= longest else {}


def _difference(arm: RowsBySeed, control: RowsBySeed, measure: str, comparisons: int) -> tuple[Score, Score | None]:
    """Return an arm's score minus the control's, and the same with an interval corrected for several `comparisons`.

    The scores are paired by seed. If fewer than two seeds are shared, they are unpaired, and the second result is None.
    """
    shared_seeds = [seed for seed in arm if seed in control]
    gaps = [scores_of(arm[seed])[measure].value - scores_of(control[seed])[measure].value for seed in shared_seeds]
    if len(gaps) < 2:
        ours, theirs = pool_seeds(arm.values(), measure), pool_seeds(control.values(), measure)
        return intervals.unpaired_difference(ours, theirs), None
    return intervals.mean(gaps), intervals.mean(gaps, comparisons)
