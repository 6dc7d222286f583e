"""Choosing the report's charts and the data in each. The page leaves out a chart that has no data."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate
from statistics import fmean
from typing import Any

import numpy
from numpy.lib.stride_tricks import sliding_window_view

from aapo.reporting.arms import Arms, all_runs
from aapo.reporting.figures import (
    MAX_DETAILED_ARMS,
    Figure,
    Points,
    ScorePoints,
    Series,
    error_bar_chart,
    line_chart,
    stacked_bar_chart,
)
from aapo.reporting.runs import Rows, Run, held_out_names
from aapo.scores.intervals import Score, mean_over_seeds

# This maps the name of a set of problems to its pass@k for each k.
PassScores = dict[str, dict[int, Score]]

_VARIANCE_WINDOW = 10  # This is in steps.
_TOOL_METRICS = {"turns": "turns", "calls": "tool_calls", "failed calls": "tool_failures"}
_PHASES = ["sampling", "reference", "reward", "update"]


def training_charts(arms: Arms) -> list[Figure]:
    """Return the charts of the metrics that training logs at every step."""
    # The reward is that of all samples, because the groups that dynamic sampling keeps say little about the policy.
    policy_reward = _metric("sampled_reward")
    if len(arms) <= MAX_DETAILED_ARMS:
        zeros = {"with the margin": _zero_advantage_with_margin, "without a margin": _metric("zero_advantage_group")}
        rewards = {"policy": policy_reward, "reference": _metric("ref_reward")}
    else:  # More than one line for each arm would be unreadable.
        zeros = {"": _metric("zero_advantage")}
        rewards = {"": policy_reward}
    return [
        line_chart("Samples with zero advantage", arms, zeros, is_percentage=True),
        line_chart("Reward", arms, rewards),
        line_chart("Reward by part", arms, _reward_parts(arms)),
        line_chart("Tool use per sample", arms, {label: _metric(name) for label, name in _TOOL_METRICS.items()}),
        line_chart("Completion length (tokens)", arms, {"": _metric("completion_length")}),
        line_chart("Loss", arms, {"": _metric("loss")}),
        line_chart(f"Variance of the loss over the last {_VARIANCE_WINDOW} steps", arms, {"": _loss_variance}),
        line_chart("Entropy (nats per token)", arms, {"": _metric("entropy")}),
        line_chart("Gradient norm", arms, {"": _metric("grad_norm")}),
        line_chart("Tokens whose ratio was clipped", arms, {"": _metric_unless_always_zero("clip_ratio")}),
        line_chart("Prompts that were skipped", arms, {"": _metric_unless_always_zero("skipped_prompts")}),
        line_chart("Groups with a reused success", arms, {"": _metric_unless_always_zero("reused_samples")}),
        _phase_time_chart(arms),
    ]


def score_charts(arms: Arms, evaluations: Rows) -> list[Figure]:
    """Return the charts of the runs' held-out scores and of the evaluations' results."""
    charts = []
    for name in held_out_names(all_runs(arms)):
        for x_title, by_time in [("step", False), ("seconds of training", True)]:
            curves = {label: _accuracy_curve(runs, name, by_time) for label, runs in arms.items()}
            charts.append(error_bar_chart(f"{name}: accuracy by {x_title}", curves, x_title))

    latest = {label: _latest_pass_scores(runs) for label, runs in arms.items()}
    for results in evaluations:
        label = results["output_dir"] if results["model"] in latest else results["model"]
        latest[label] = _evaluation_pass_scores(results)
    if evaluations:  # For runs alone, the overview already shows these scores.
        bars = {label: [(name, by_k[1]) for name, by_k in sets.items() if by_k] for label, sets in latest.items()}
        charts.append(error_bar_chart("Latest scores (pass@1)", bars, "", kind="bar"))
    for name in dict.fromkeys(name for sets in latest.values() for name in sets):
        curves = {label: list(sets[name].items()) for label, sets in latest.items() if len(sets.get(name, ())) > 1}
        charts.append(error_bar_chart(f"{name}: pass@k", curves, "k"))
    return charts


def _metric(name: str) -> Series:
    """Return the series of one metric in metrics.jsonl."""
    return lambda run: [(row["step"], row[name]) for row in run.metrics if row.get(name) is not None]


def _metric_unless_always_zero(name: str) -> Series:
    """Return the series of one metric, which is left empty for a run in which it is 0 throughout."""
    return lambda run: _metric(name)(run) if any(run.metric_values(name)) else []


def _zero_advantage_with_margin(run: Run) -> Points:
    """Return the share of samples with zero advantage at each step, or nothing if the run uses no margin."""
    return [] if run.settings["margin"] == "none" else _metric("zero_advantage")(run)


def _reward_parts(arms: Arms) -> dict[str, Series]:
    """Return a series for each `rewards/NAME` metric, or none if there is only one."""
    names = sorted({name for run in all_runs(arms) if run.metrics for name in run.metrics[0] if "/" in name})
    return {name.partition("/")[2]: _metric(name) for name in names} if len(names) > 1 else {}


def _loss_variance(run: Run) -> Points:
    """Return the variance of the loss over a sliding window, from step 2 on."""
    losses = run.metric_values("loss")
    if len(losses) < 2:
        return []
    padding = [numpy.nan] * (_VARIANCE_WINDOW - 2)  # This leaves two losses in the first window.
    windows = sliding_window_view(padding + losses, _VARIANCE_WINDOW)
    return enumerate(numpy.nanvar(windows, axis=1, ddof=1).tolist(), start=2)


def _phase_time_chart(arms: Arms) -> Figure:
    """Return a bar for each arm that has taken a step, showing the mean time of each phase of a step."""
    started = {label: runs for label, runs in arms.items() if any(run.metrics for run in runs)}

    def mean_seconds(runs: Sequence[Run], phase: str) -> float:
        return fmean(seconds for run in runs for seconds in run.metric_values(f"{phase}_seconds"))

    heights = {phase: [mean_seconds(runs, phase) for runs in started.values()] for phase in _PHASES}
    return stacked_bar_chart("Seconds per step, by phase", list(started), heights)


def _accuracy_curve(runs: Sequence[Run], set_name: str, by_time: bool) -> ScorePoints:
    """Return pass@1 over the seeds at each step that was scored. The x values are steps, or seconds if `by_time`."""
    xs, scores = defaultdict(list), defaultdict(list)
    for run in runs:
        elapsed = [0, *accumulate(run.metric_values("step_seconds"))]
        for row in run.evals_on(set_name):
            step = row["step"]
            if "pass@1" in row and step < len(elapsed):
                xs[step].append(elapsed[step] if by_time else step)
                scores[step].append(Score(**row["pass@1"]))
    return [(fmean(xs[step]), mean_over_seeds(scores[step])) for step in sorted(scores)]


def _latest_pass_scores(runs: Sequence[Run]) -> PassScores:
    """Return an arm's pass@k on each held-out set, over the seeds that have been scored at the latest step."""
    scores = {}
    for name in held_out_names(runs):
        rows = [row for run in runs for row in run.evals_on(name)]
        latest_step = max(row["step"] for row in rows)
        latest = [row for row in rows if row["step"] == latest_step]
        shared_ks = sorted(set.intersection(*(set(_scored_ks(row)) for row in latest)))
        scores[name] = {k: mean_over_seeds([Score(**row[f"pass@{k}"]) for row in latest]) for k in shared_ks}
    return scores


def _evaluation_pass_scores(results: dict[str, Any]) -> PassScores:
    """Return the pass@k of each benchmark in a results.json, and of the paper's average if it has one."""
    rows = dict(results["benchmarks"])
    if results["average"]:
        rows["average of the five"] = results["average"]
    return {name: {k: Score(**row[f"pass@{k}"]) for k in _scored_ks(row)} for name, row in rows.items()}


def _scored_ks(scores: dict[str, Any]) -> list[int]:
    return sorted(int(name.removeprefix("pass@")) for name in scores if name.startswith("pass@"))
