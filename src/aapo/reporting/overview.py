"""The data for the top of the report: scores before and after, each arm against the control, and the warnings.

overview.js draws it.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Literal

from aapo.reporting.arms import Arms, all_runs
from aapo.reporting.health import report_warnings
from aapo.reporting.runs import Run, held_out_names
from aapo.scores import intervals
from aapo.scores.intervals import Score

Measure = Literal["pass@1", "reward"]
ScoresBySeed = dict[int, Score]
ScoresByStep = dict[int, ScoresBySeed]

_REPEATED_SEED = "A run repeats another's settings and seed. The scores above count only the longest run of each seed."


def summarise_held_out_sets(arms: Arms) -> list[dict[str, Any]]:
    """Return a summary of each held-out set that has a score."""
    arms = {label: _longest_run_of_each_seed(runs) for label, runs in arms.items()}
    summaries = [_summarise_set(arms, name) for name in held_out_names(all_runs(arms))]
    return [summary for summary in summaries if summary["arms"]]


def summarise_warnings(arms: Arms) -> list[dict[str, Any]]:
    """Return each kind of warning once, with the text of the first run that has it and the arms that it affects."""
    texts: dict[str, str] = {}
    runs_affected: dict[str, Counter[str]] = defaultdict(Counter)
    for label, runs in arms.items():
        for run in runs:
            for kind, text in _warnings_by_kind(run).items():
                texts.setdefault(kind, text)
                runs_affected[kind][label] += 1
        if repeats := len(runs) - len(_longest_run_of_each_seed(runs)):
            texts.setdefault("repeated seed", _REPEATED_SEED)
            runs_affected["repeated seed"][label] += repeats
    has_several_runs = len(all_runs(arms)) > 1
    warnings = []
    for kind, text in texts.items():
        affected = [f"{label} ({count} of {len(arms[label])})" for label, count in runs_affected[kind].items()]
        warnings.append({"text": text, "where": affected if has_several_runs else []})
    return warnings


def _warnings_by_kind(run: Run) -> dict[str, str]:
    """Return the warnings that the run printed, updated with those that its latest metrics call for."""
    printed: dict[str, str] = {}
    for row in run.warnings:
        when = f" at step {row['step']}" if row["step"] else ""
        printed.setdefault(row["kind"], f"Warning{when}: {row['text']}")
    return printed | {kind: text[0].upper() + text[1:] for kind, text in report_warnings(run).items()}


def _longest_run_of_each_seed(runs: Sequence[Run]) -> list[Run]:
    shortest_first = sorted(runs, key=lambda run: (len(run.metrics), run.path))
    return list({run.seed: run for run in shortest_first}.values())


def _summarise_set(arms: Arms, set_name: str) -> dict[str, Any]:
    """Return each arm's first and last score on one held-out set, and its difference from the control.

    Two arms that have both ended are compared at their ends, since they may differ in length on purpose. Until then
    they are compared at the last step that both have scored.
    """
    rows = [row for run in all_runs(arms) for row in run.evals_on(set_name)]
    measure: Measure = "pass@1" if all("pass@1" in row for row in rows) else "reward"
    scores = {label: _scores_by_step(runs, set_name, measure) for label, runs in arms.items()}
    scores = {label: by_step for label, by_step in scores.items() if by_step}
    final_steps = {label: _final_steps(arms[label], by_step) for label, by_step in scores.items()}
    last_scores: dict[str, ScoresBySeed] = {}
    summaries: list[dict[str, Any]] = []
    for label, by_step in scores.items():
        first_step, latest_step = min(by_step), max(by_step)
        last_steps = final_steps[label] or dict.fromkeys(by_step[latest_step], latest_step)
        last_scores[label] = {seed: by_step[step][seed] for seed, step in last_steps.items()}
        summary = {
            "label": label,
            "seeds": len(last_steps),
            "first_step": first_step,
            "last_steps": sorted(set(last_steps.values())),
            "before": asdict(_pool_seeds(by_step[first_step], measure)),
            "after": asdict(_pool_seeds(last_scores[label], measure)),
        }
        control, comparisons = next(iter(scores)), len(scores) - 1
        if label != control:
            if final_steps[label] and final_steps[control]:
                summary |= _difference(last_scores[label], last_scores[control], measure, comparisons)
            elif step := max(scores[control].keys() & by_step.keys(), default=0):
                summary |= _difference(by_step[step], scores[control][step], measure, comparisons)
                summary["compared_at"] = step
        summaries.append(summary)
    return {"name": set_name, "problems": rows[-1]["problems"], "measure": measure, "arms": summaries}


def _final_steps(runs: Sequence[Run], scores: ScoresByStep) -> dict[int, int]:
    """Return the last step of each seed that ended with a score, or nothing if a running seed has passed them all."""
    lengths = {run.seed: len(run.metrics) for run in runs if run.has_ended}
    final_steps = {seed: step for seed, step in lengths.items() if seed in scores.get(step, ())}
    return final_steps if max(scores) in final_steps.values() else {}


def _scores_by_step(runs: Sequence[Run], set_name: str, measure: Measure) -> ScoresByStep:
    """Return the runs' scores on one held-out set, by step and then by seed. A reward's interval has no width."""
    scores: ScoresByStep = {}
    for run in runs:
        for row in run.evals_on(set_name):
            if (value := row.get(measure)) is not None:
                score = Score(**value) if measure == "pass@1" else Score(value, value, value)
                scores.setdefault(row["step"], {})[run.seed] = score
    return scores


def _pool_seeds(by_seed: ScoresBySeed, measure: Measure) -> Score:
    scores = list(by_seed.values())
    return (
        intervals.mean_over_seeds(scores) if measure == "pass@1" else intervals.mean([score.value for score in scores])
    )


def _difference(arm: ScoresBySeed, control: ScoresBySeed, measure: Measure, comparisons: int) -> dict[str, Any]:
    """Return an arm's score minus the control's, paired by seed if they share at least two seeds.

    A paired result also has `joint`, a wider interval that corrects for the number of `comparisons`.
    """
    gaps = [arm[seed].value - control[seed].value for seed in arm if seed in control]
    if len(gaps) < 2:
        unpaired = intervals.unpaired_difference(_pool_seeds(arm, measure), _pool_seeds(control, measure))
        return {"difference": asdict(unpaired)}
    return {"difference": asdict(intervals.mean(gaps)), "joint": asdict(intervals.mean(gaps, comparisons))}
