"""Formatting an evaluation's results for the terminal."""

from typing import Any

from tabulate import tabulate

from aapo.reporting.runs import benchmark_rows
from aapo.scores.intervals import Score
from aapo.utils.console import pluralise

# These measures get a column, with this heading. The others get a row of their own, which keeps the table narrow.
_HEADINGS = {"pass@1": "score", "length": "mean length", "truncated": "cut off", "difference": "difference"}
_ROW_TITLES = {"subject_average": "mean of subjects"}
_FORMATS = {"length": ".0f", "difference": "+"}  # Any other measure but a reward is a percentage.
_TOOL_MEANS = ("turns", "tool_calls", "tool_failures", "tool_reply_truncated", "agent_failures")
_INDENT = "\\ "  # This becomes spaces at the end, because tabulate 0.9, which reasoning-gym pins, strips them.


def results_table(results: dict[str, Any]) -> str:
    """Format the contents of a results.json as a table, with notes and any comparison with a second model."""
    parts = [f"{results['model']} (95% intervals)", _format_benchmarks(results)]
    for name, scores in results["benchmarks"].items():
        if scores.get("timeouts"):
            parts.append(f"{name}: {scores['timeouts']} verdicts timed out, and count as wrong.")
        if "tool_calls" in scores:
            parts.append(
                f"{name}: {scores['turns']:.2f} turns a sample, and {scores['tool_calls']:.2f} calls, "
                f"of which {scores['tool_failures']:.2f} failed."
            )
        if scores.get("agent_failures"):
            parts.append(f"{name}: the agent failed in {scores['agent_failures']:.1%} of the samples. See agent_error.")
        parts += _reward_notes(name, scores)
    if against := results.get("against"):
        parts += [
            f"\nAgainst {against['model']} (the difference is the first model's score minus this one's, "
            "paired by problem, and for pass@1 in points)",
            _format_benchmarks(against),
            *(note for name, scores in against["benchmarks"].items() for note in _reward_notes(name, scores)),
        ]
    return "\n".join([*parts, f"\nSamples, settings and results are in {results['output_dir']}"])


def _reward_notes(name: str, scores: dict[str, Any]) -> list[str]:
    """Return a line for each reward that some samples lack, and one with any metrics that the rewards logged.

    `name` is a benchmark's name, and `scores` is its entry in results.json.
    """
    notes = [
        f"{name}: {reward} has no value for {pluralise(count, 'sample')}, which its mean leaves out."
        for reward, count in scores.get("unscored", {}).items()
        if count
    ]
    logged = {key: value for key, value in scores.items() if isinstance(value, float) and key not in _TOOL_MEANS}
    if logged:
        notes.append(f"{name}: the rewards logged {', '.join(f'{key} {value:.4g}' for key, value in logged.items())}.")
    return notes


def _format_benchmarks(results: dict[str, Any]) -> str:
    """Format one model's scores, with a row for each benchmark, each MMLU subject and the paper's average."""
    rows = []
    for name, scores in benchmark_rows(results).items():
        rows += _table_rows(name, scores)
        for subject, subject_scores in scores.get("subjects", {}).items():
            rows += _table_rows(f"{_INDENT}{subject}", subject_scores)
    return tabulate(rows, headers="keys", disable_numparse=True).replace(_INDENT, "  ")


def _table_rows(name: str, scores: dict[str, Any]) -> list[dict[str, str]]:
    """Return a benchmark's main row, followed by an indented row for each score that has no column."""
    names_measure = "pass@1" in scores and not name.startswith(_INDENT)
    main_row = {"benchmark": f"{name} pass@1" if names_measure else name}
    if "problems" in scores:
        main_row["problems"] = str(scores["problems"])
    reward_rows = {measure: _reward_row(measure, scores) for measure in scores if _is_reward(measure)}
    if "pass@1" not in scores and reward_rows:  # The total reward is then the main score.
        main_row |= {**reward_rows.pop("reward"), "benchmark": f"{name} reward"}
    extra_rows = []
    for measure, value in scores.items():
        if measure in ("better", "worse"):  # These list the problems on which the first model did better or worse.
            main_row[f"{measure} on"] = str(len(value))
        elif isinstance(value, dict) and "value" in value and not _is_reward(measure):
            text = format(Score(**value), _FORMATS.get(measure, "%"))
            if measure in _HEADINGS:
                main_row.setdefault(_HEADINGS[measure], text)
            else:
                extra_rows.append({"benchmark": f"{_INDENT}{_ROW_TITLES.get(measure, measure)}", "score": text})
    return [main_row, *extra_rows, *reward_rows.values()]


def _is_reward(measure: str) -> bool:
    """Return whether the measure is the total, "reward", or one of its parts, "rewards/NAME"."""
    return measure == "reward" or measure.startswith("rewards/")


def _reward_row(measure: str, scores: dict[str, Any]) -> dict[str, str]:
    """Return the indented row of a reward, with its difference if there is a second model."""
    score = scores[measure]
    row = {"benchmark": f"{_INDENT}{measure}", "score": format(Score(**score), ".3f") if score else "none"}
    if difference := scores.get("differences", {}).get(measure):
        row["difference"] = format(Score(**difference), "+.3f")
    return row
