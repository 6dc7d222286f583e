"""Summarising a comparison's runs, for its results.json and for the table that it prints."""

from collections.abc import Sequence
from dataclasses import asdict
from statistics import fmean, pvariance
from typing import Any

from tabulate import tabulate

from aapo.reporting.arms import Arms
from aapo.reporting.runs import Rows, Run
from aapo.scores import intervals
from aapo.scores.intervals import Score


def summarise_arms(arms: Arms) -> dict[str, Any]:
    """Return each arm's training statistics and final held-out scores over its seeds. The first arm is the control."""
    control = next(iter(arms.values()))
    set_names = sorted({row["name"] for run in control for row in run.evals if row["step"] == len(run.metrics)})
    return {
        label: {
            "seeds": [run.seed for run in runs],
            "zero_advantage": fmean(fmean(run.metric_values("zero_advantage")) for run in runs),
            "loss_variance": fmean(pvariance(run.metric_values("loss")) for run in runs),
            "seconds": fmean(sum(run.metric_values("step_seconds")) for run in runs),
            "held_out": {name: _final_scores(runs, control, name) for name in set_names},
        }
        for label, runs in arms.items()
    }


def _final_scores(runs: Sequence[Run], control: Sequence[Run], set_name: str) -> dict[str, Any]:
    """Return an arm's last scores on one held-out set and, given several seeds, its difference from the control."""
    rows, control_rows = _last_evals(runs, set_name), _last_evals(control, set_name)
    measures = [measure for measure in rows[0] if measure.startswith("pass@")]
    scores = {measure: intervals.mean_over_seeds([Score(**row[measure]) for row in rows]) for measure in measures}
    if not measures and all(row.get("reward") is not None for row in rows):
        scores["reward"] = intervals.mean([row["reward"] for row in rows])
    if runs is not control and len(runs) > 1 and all("pass@1" in row for row in rows + control_rows):
        pairs = zip(rows, control_rows, strict=True)
        gaps = [row["pass@1"]["value"] - control_row["pass@1"]["value"] for row, control_row in pairs]
        scores["difference"] = intervals.mean(gaps)
    return {measure: asdict(score) for measure, score in scores.items()}


def _last_evals(runs: Sequence[Run], set_name: str) -> Rows:
    """Return each run's last row of evals.jsonl for this set, or an empty row if it has none."""
    return [next(reversed(run.evals_on(set_name)), {}) for run in runs]


def format_comparison(results: dict[str, Any]) -> str:
    """Format the results of `summarise_arms` as one table for each held-out set, followed by a note on reading them."""
    control = next(iter(results.values()))
    tables = []
    for name in control["held_out"]:
        rows = [_table_row(label, result, name) for label, result in results.items()]
        tables.append(f"\n{name}, at the last step\n{tabulate(rows, 'keys', disable_numparse=True)}")
    note = "\nIntervals are 95%."
    if len(control["seeds"]) == 1:
        note += (
            " They leave out the variation between seeds."
            " Give two or more seeds to get each arm's difference from the first."
        )
    elif any("difference" in scores for result in results.values() for scores in result["held_out"].values()):
        note += " The difference is from the first arm, in points of pass@1, paired by seed."
    return "\n".join([*tables, note])


def _table_row(label: str, result: dict[str, Any], set_name: str) -> dict[str, str]:
    """Format one arm's figures. Of its pass@k scores, only those of the smallest and the largest k are shown."""
    scores = result["held_out"][set_name]
    pass_measures = [measure for measure in scores if measure.startswith("pass@")]
    styles = {**dict.fromkeys(pass_measures[:1] + pass_measures[-1:], "%"), "reward": ".3f", "difference": "+"}
    return {
        "arm": label,
        "seeds": str(len(result["seeds"])),
        **{measure: format(Score(**scores[measure]), style) for measure, style in styles.items() if measure in scores},
        "zero advantage": f"{result['zero_advantage']:.0%}",
        "loss variance": f"{result['loss_variance']:.1e}",
        "seconds": f"{result['seconds']:.0f}",
    }
