"""Summarising a comparison's runs, for its results.json and for the table that it prints."""

from dataclasses import asdict
from statistics import fmean, pvariance
from typing import Any

from tabulate import tabulate

from aapo.reporting.arm_scores import UNLIKE_REWARDS, have_unlike_rewards, score_arms
from aapo.reporting.arms import Arms, all_runs
from aapo.reporting.measures import format_score, is_pass_rate, measure_label, measures_to_show, scores_of
from aapo.scores.intervals import Score


def summarise_arms(arms: Arms) -> dict[str, Any]:
    """Return each arm's training statistics and final held-out scores over its seeds. The first arm is the control."""
    results: dict[str, Any] = {
        label: {
            "seeds": [run.seed for run in runs],
            "final_steps": [run.final_step for run in runs],
            "zero_advantage": fmean(fmean(run.metric_values("zero_advantage")) for run in runs),
            "loss_variance": fmean(pvariance(run.metric_values("loss")) for run in runs),
            "seconds": fmean(sum(run.metric_values("step_seconds")) for run in runs),
            "held_out": {},
            "from_start": {},
            "from_control": {},
        }
        for label, runs in arms.items()
    }
    control = next(iter(arms.values()))
    for name in sorted({row["name"] for run in control for row in run.evals if row["step"] == len(run.metrics)}):
        _add_scores(results, arms, name)
    return results


def _add_scores(results: dict[str, Any], arms: Arms, set_name: str) -> None:
    """Add to `results` each arm's scores on one held-out set, and their changes since the start of training.

    With several seeds, each arm's difference from the first arm is added too.
    """
    for result in results.values():
        for table in ("held_out", "from_start", "from_control"):
            result[table][set_name] = {}
    rows = [row for run in all_runs(arms) for row in run.evals_on(set_name)]
    main = measures_to_show(rows)[:1]
    for measure in dict.fromkeys(name for row in rows for name in scores_of(row)):
        for scores in score_arms(arms, set_name, measure):
            result = results[scores.label]
            result["held_out"][set_name][measure] = asdict(scores.after)
            if scores.change:
                result["from_start"][set_name][measure] = asdict(scores.change)
            if scores.difference and scores.joint:
                result["from_control"][set_name][measure] = asdict(scores.difference)
                if measure in main:
                    result["held_out"][set_name]["difference"] = asdict(scores.difference)
    if have_unlike_rewards(arms, set_name):
        for result in results.values():
            result["has_unlike_rewards"] = True


def format_comparison(results: dict[str, Any]) -> str:
    """Format the results of `summarise_arms` as tables for each held-out set, followed by a note on reading them."""
    control = next(iter(results.values()))
    tables = []
    for name in control["held_out"]:
        main, *others = measures_to_show([result["held_out"][name] for result in results.values()]) or ["reward"]
        rows = [_main_row(label, result, name, main) for label, result in results.items()]
        tables.append(f"\n{name}, for each run's final model\n{_format_table(rows)}")
        rows = [
            {"measure": measure_label(measure), "arm": label, **_score_cells(result, name, measure, "score")}
            for measure in others
            for label, result in results.items()
            if measure in result["held_out"][name]
        ]
        if rows:
            tables.append(f"\n{_format_table(rows)}")
    note = "\nIntervals are 95%. The change is from the start, paired by problem."
    if len(control["seeds"]) == 1:
        note += (
            " The intervals leave out the variation between seeds."
            " Give two or more seeds to get each arm's difference from the first."
        )
    elif any(scores for result in results.values() for scores in result["from_control"].values()):
        note += " The difference is from the first arm, paired by seed."
    if any("pass@1" in scores for scores in control["held_out"].values()):
        note += " For pass@1, the unit is a percentage point."
    if control.get("has_unlike_rewards"):
        note += f"\n{UNLIKE_REWARDS}"
    return "\n".join([*tables, note])


def _main_row(label: str, result: dict[str, Any], set_name: str, measure: str) -> dict[str, str]:
    """Return one arm's row of the main table: its score in `measure`, and its training statistics.

    If it has pass@k scores for k above 1, the one with the largest k gets a column too.
    """
    scores = result["held_out"][set_name]
    largest_k = [name for name in scores if is_pass_rate(name) and name != "pass@1"][-1:]
    return {
        "arm": label,
        "seeds": str(len(result["seeds"])),
        **_score_cells(result, set_name, measure, heading=measure),
        **{name: format_score(Score(**scores[name]), name) for name in largest_k},
        "zero advantage": f"{result['zero_advantage']:.0%}",
        "loss variance": f"{result['loss_variance']:.1e}",
        "seconds": f"{result['seconds']:.0f}",
    }


def _score_cells(result: dict[str, Any], set_name: str, measure: str, heading: str) -> dict[str, str]:
    """Format an arm's score in one measure, its change from the start and its difference from the control.

    The keys are `heading`, "change" and "difference". A value that the arm lacks is an empty string.
    """
    cells = {}
    for column, table in [(heading, "held_out"), ("change", "from_start"), ("difference", "from_control")]:
        entry = result[table][set_name].get(measure)
        cells[column] = format_score(Score(**entry), measure, is_difference=column != heading) if entry else ""
    return cells


def _format_table(rows: list[dict[str, str]]) -> str:
    """Format the rows, without the columns that are empty in all of them."""
    filled = {column for row in rows for column, cell in row.items() if cell}
    rows = [{column: cell for column, cell in row.items() if column in filled} for row in rows]
    return tabulate(rows, "keys", disable_numparse=True)
