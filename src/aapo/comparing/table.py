"""A comparison's figures."""

from collections.abc import Sequence
from dataclasses import asdict
from statistics import fmean, pvariance
from typing import Any

from tabulate import tabulate

from aapo.reporting.runs import Run
from aapo.scores import intervals
from aapo.scores.intervals import Score


def summarise_arms(arms: dict[str, list[Run]]) -> dict[str, Any]:
    baseline = next(iter(arms.values()))
    names = {row["name"] for run in baseline for row in run.evals if row["step"] == len(run.metrics)}
    return {
        arm: {
            "seeds": [run.settings["seed"] for run in runs],
            "zero_advantage": fmean(fmean(run.values("zero_advantage")) for run in runs),
            "loss_variance": fmean(pvariance(run.values("loss")) for run in runs),
            "seconds": fmean(sum(run.values("step_seconds")) for run in runs),
            "held_out": {name: _scores(runs, None if runs is baseline else baseline, name) for name in sorted(names)},
        }
        for arm, runs in arms.items()
    }


def _last(runs: Sequence[Run], name: str) -> list[dict[str, Any]]:
    return [next((row for row in reversed(run.evals) if row["name"] == name), {}) for run in runs]


def _scores(runs: Sequence[Run], baseline: Sequence[Run] | None, name: str) -> dict[str, Any]:
    rows = _last(runs, name)
    measures = [measure for measure in rows[0] if measure.startswith("pass@")]
    scores = {measure: intervals.over_seeds([Score(**row[measure]) for row in rows]) for measure in measures}
    if not measures and all(row.get("reward") is not None for row in rows):
        scores["reward"] = intervals.mean([row["reward"] for row in rows])
    if baseline and len(runs) > 1 and all("pass@1" in row for row in rows + _last(baseline, name)):
        pairs = zip(rows, _last(baseline, name), strict=True)
        scores["difference"] = intervals.mean(
            [ours["pass@1"]["value"] - theirs["pass@1"]["value"] for ours, theirs in pairs]
        )
    return {measure: asdict(score) for measure, score in scores.items()}


def comparison_table(results: dict[str, Any]) -> str:
    tables = []
    for name in next(iter(results.values()))["held_out"]:
        rows = []
        for arm, result in results.items():
            scores = result["held_out"][name]
            passes = [measure for measure in scores if measure.startswith("pass@")]
            styles = {**dict.fromkeys(passes[:1] + passes[-1:], "%"), "reward": ".3f", "difference": "+"}
            row = {"arm": arm, "seeds": str(len(result["seeds"]))}
            row |= {
                measure: format(Score(**scores[measure]), style)
                for measure, style in styles.items()
                if measure in scores
            }
            row |= {
                "zero advantage": f"{result['zero_advantage']:.0%}",
                "loss variance": f"{result['loss_variance']:.1e}",
            }
            rows.append({**row, "seconds": f"{result['seconds']:.0f}"})
        tables.append(f"\n{name}, at the last step\n{tabulate(rows, 'keys', disable_numparse=True)}")
    note = "\nIntervals are 95%."
    if len(next(iter(results.values()))["seeds"]) == 1:
        note += " They leave out the luck of the seed: give two or more, to get each arm's difference from the first."
    elif any("difference" in scores for result in results.values() for scores in result["held_out"].values()):
        note += " The difference is from the first arm, in points of pass@1, paired by seed."
    return "\n".join([*tables, note])
