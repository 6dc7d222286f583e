"""The data for the top of the report: scores before and after, each arm against the control, and the warnings.

overview.js draws it.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from aapo.reporting.arm_scores import UNLIKE_REWARDS, have_unlike_rewards, score_arms
from aapo.reporting.arms import Arms, all_runs
from aapo.reporting.health import warnings_by_kind
from aapo.reporting.measures import Row, measure_label, measures_to_show, scores_of
from aapo.reporting.runs import Run, benchmark_rows, held_out_names

_REPEATED_SEED = "A run repeats another's settings and seed. The scores above count only the longest run of each seed."


def summarise_held_out_sets(arms: Arms) -> list[dict[str, Any]]:
    """Return each arm's scores before and after training, for each held-out set that has a score.

    If several runs of an arm have the same seed, only the longest counts.
    """
    arms = {label: _longest_run_of_each_seed(runs) for label, runs in arms.items()}
    summaries = [_summarise_set(arms, name) for name in held_out_names(all_runs(arms))]
    return [summary for summary in summaries if summary["measures"]]


def summarise_evaluation(results: dict[str, Any]) -> dict[str, Any]:
    """Return the scores in a results.json, beside those of any baseline that it was compared with."""
    against = results.get("against") or {"model": None, "benchmarks": {}}
    baselines = benchmark_rows(against)
    benchmarks = [
        {"name": name, "measures": _summarise_benchmark(row, baselines.get(name, {}))}
        for name, row in benchmark_rows(results).items()
    ]
    return {"model": results["model"], "baseline": against["model"], "benchmarks": benchmarks}


def summarise_warnings(arms: Arms) -> list[dict[str, Any]]:
    """Return each kind of warning once, with the text of the first run that has it and the arms that it affects."""
    texts: dict[str, str] = {}
    runs_affected: dict[str, Counter[str]] = defaultdict(Counter)
    for label, runs in arms.items():
        for run in runs:
            for kind, text in warnings_by_kind(run).items():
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


def _longest_run_of_each_seed(runs: Sequence[Run]) -> list[Run]:
    """Return one run for each seed: of those that share a seed, the one that has logged the most steps."""
    shortest_first = sorted(runs, key=lambda run: (len(run.metrics), run.path))
    return list({run.seed: run for run in shortest_first}.values())


def _summarise_set(arms: Arms, set_name: str) -> dict[str, Any]:
    """Return each arm's scores in each measure of one held-out set, with the main measure first."""
    rows = [row for run in all_runs(arms) for row in run.evals_on(set_name)]
    measures = [
        {"name": name, "label": measure_label(name), "arms": list(map(asdict, score_arms(arms, set_name, name)))}
        for name in measures_to_show(rows)
    ]
    caution = UNLIKE_REWARDS if have_unlike_rewards(arms, set_name) else ""
    return {"name": set_name, "problems": rows[-1]["problems"], "measures": measures, "caution": caution}


def _summarise_benchmark(row: Row, baseline: Row) -> list[dict[str, Any]]:
    """Return each measure of a benchmark with its score, the baseline's score and their paired difference."""
    ours, theirs = ({name: asdict(score) for name, score in scores_of(one).items()} for one in (row, baseline))
    # A baseline that was compared on pass@1 alone has only "difference".
    differences = baseline.get("differences") or {"pass@1": baseline.get("difference")}
    return [
        {
            "name": name,
            "label": measure_label(name),
            "score": ours[name],
            "baseline": theirs.get(name),
            "difference": differences.get(name),
        }
        for name in measures_to_show([row])
    ]
