"""Choosing the report's charts and the data in each. The page leaves out a chart that has no data."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate
from statistics import fmean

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
from aapo.reporting.measures import is_pass_rate, measure_label, measures_to_show, pool_seeds, scores_of
from aapo.reporting.reward_logs import logged_metric_names
from aapo.reporting.runs import Rows, Run, benchmark_rows, held_out_names
from aapo.scores.intervals import Score

_VARIANCE_WINDOW = 10  # This is in steps.
_TOOL_METRICS = {"turns": "turns", "calls": "tool_calls", "failed calls": "tool_failures"}
_PHASES = ["sampling", "reference", "reward", "update"]
_DATASET_TITLES = {
    "prompts": "Prompts in a step",
    "mixed_groups": "Groups whose samples differ in outcome",
    "completion_length": "Completion length (tokens)",
    "truncated": "Completions that were cut off",
}


def training_charts(arms: Arms) -> list[Figure]:
    """Return the charts of the metrics that training logs at every step."""
    # The reward is that of all samples, because the groups that dynamic sampling keeps say little about the policy.
    policy_reward = _metric("sampled_reward")
    if len(arms) <= MAX_DETAILED_ARMS:
        zeros = {label: _zero_advantage(label) for label in map(_zero_advantage_label, all_runs(arms)) if label}
        zeros["without a margin"] = _metric_unless_supervised("zero_advantage_group")
        rewards = {"policy": policy_reward, "reference": _metric("ref_reward")}
    else:  # More than one line for each arm would be unreadable.
        zeros = {"": _metric_unless_supervised("zero_advantage")}
        rewards = {"": policy_reward}
    return [
        line_chart("Samples with zero advantage", arms, zeros, is_percentage=True),
        line_chart("Reward", arms, rewards),
        line_chart("Reward by part", arms, _reward_parts(arms)),
        line_chart(
            "Turns and tool calls per sample", arms, {label: _metric(name) for label, name in _TOOL_METRICS.items()}
        ),
        line_chart(
            "Rollouts in which the agent failed",
            arms,
            {"": _metric_unless_always_zero("agent_failures")},
            is_percentage=True,
        ),
        line_chart("Hint length (tokens)", arms, {"": _metric("hint_tokens")}),
        line_chart("Reverse KL to the teacher (nats per token)", arms, {"": _metric("teacher_kl")}),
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


def dataset_charts(arms: Arms) -> list[Figure]:
    """Return the charts of a run on several datasets: one for each metric, with a line for each dataset."""
    names = [name.split("/", 2) for name in _metric_names(arms, "datasets/")]
    datasets = [name[1] for name in names if name[2:] == ["prompts"]]
    parts = [f"rewards/{name}" for name in _reward_parts(arms)]
    titles = {"reward": "Reward", "ref_reward": "The reference's reward", **{part: part for part in parts}}
    charts = []
    for metric, title in (titles | _DATASET_TITLES).items():
        series = {
            name: _prompts_of(name) if metric == "prompts" else _metric(f"datasets/{name}/{metric}")
            for name in datasets
        }
        charts.append(line_chart(f"{title}, by dataset", arms, series, metric in ("mixed_groups", "truncated")))
    return charts


def logged_charts(arms: Arms) -> list[Figure]:
    """Return a chart of each metric that a reward logged, in training and on each held-out set."""
    runs, charts = all_runs(arms), []
    for name in logged_metric_names(row for run in runs for row in run.metrics):
        held_out = {f"{set_name} (held out)": _held_out_metric(set_name, name) for set_name in held_out_names(runs)}
        charts.append(line_chart(name, arms, {"training": _metric(name), **held_out}))
    return charts


def score_charts(arms: Arms, evaluations: Rows) -> list[Figure]:
    """Return the charts of the runs' held-out scores and of the evaluations' results."""
    charts = []
    for name in held_out_names(all_runs(arms)):
        measures = measures_to_show([row for run in all_runs(arms) for row in run.evals_on(name)])
        axes = [(measure, "step") for measure in measures] + [(main, "seconds of training") for main in measures[:1]]
        for measure, x_title in axes:
            curves = {label: _score_curve(runs, name, measure, x_title != "step") for label, runs in arms.items()}
            title = f"{name}: {measure_label(measure)} by {x_title}"
            charts.append(error_bar_chart(title, curves, x_title, is_pass_rate(measure)))

    scores = {
        label: {name: _latest_scores(runs, name) for name in held_out_names(runs)} for label, runs in arms.items()
    }
    for results in evaluations:
        label = results["output_dir"] if results["model"] in scores else results["model"]
        scores[label] = {name: scores_of(row) for name, row in benchmark_rows(results).items()}
    # Bars are drawn only if there is an evaluation, since the overview already shows the runs' scores.
    for measure in measures_to_show([row for results in evaluations for row in benchmark_rows(results).values()]):
        bars = {
            label: [(name, of_set[measure]) for name, of_set in sets.items() if measure in of_set]
            for label, sets in scores.items()
        }
        charts.append(error_bar_chart(f"Latest scores ({measure})", bars, "", is_pass_rate(measure), kind="bar"))
    for name in dict.fromkeys(name for sets in scores.values() for name in sets):
        curves = {label: _pass_curve(sets.get(name, {})) for label, sets in scores.items()}
        charts.append(error_bar_chart(f"{name}: pass@k", curves, "k", is_percentage=True))
    return charts


def _metric(name: str) -> Series:
    """Return a function that gives a run's (step, value) points for one metric in metrics.jsonl."""
    return lambda run: [(row["step"], row[name]) for row in run.metrics if row.get(name) is not None]


def _metric_unless_always_zero(name: str) -> Series:
    """Return the series of one metric, which is left empty for a run in which it is 0 throughout."""
    return lambda run: _metric(name)(run) if any(run.metric_values(name)) else []


def _metric_unless_supervised(name: str) -> Series:
    """Return the series of one metric, which is left empty for a run of supervised training."""
    return lambda run: [] if run.is_supervised else _metric(name)(run)


def _zero_advantage_label(run: Run) -> str | None:
    """Return the legend's label for the run's share of zero advantages, such as "with the margin".

    It names what gives the run a gradient when a group's rewards are all equal. If nothing does, the result is None.
    """
    if run.is_supervised:
        return None
    if run.settings["teacher_model"]:
        return "with the teacher"
    if run.settings["hint_column"] and run.settings["hint_weight"]:
        return "with trained hints"
    return None if run.settings["margin"] == "none" else "with the margin"


def _zero_advantage(label: str) -> Series:
    """Return the series of the share of samples with zero advantage, for the runs that have this `label` in the legend.

    A label, such as "with the margin", names what gives a run a gradient when rewards tie. Other runs get no points.
    """
    return lambda run: _metric("zero_advantage")(run) if _zero_advantage_label(run) == label else []


def _metric_names(arms: Arms, prefix: str) -> list[str]:
    """Return the sorted names of the metrics that begin with this prefix, from every step of every run."""
    names = {name for run in all_runs(arms) for row in run.metrics for name in row}
    return sorted(name for name in names if name.startswith(prefix))


def _reward_parts(arms: Arms) -> dict[str, Series]:
    """Return the series of each `rewards/NAME` metric by its NAME, or an empty dict unless there are at least two."""
    names = _metric_names(arms, "rewards/")
    return {name.partition("/")[2]: _metric(name) for name in names} if len(names) > 1 else {}


def _prompts_of(dataset: str) -> Series:
    """Return the series of how many prompts each step drew from a dataset. A step that drew none counts as 0."""
    name = f"datasets/{dataset}/prompts"
    return lambda run: [(row["step"], row.get(name, 0)) for row in run.metrics] if run.metric_values(name) else []


def _held_out_metric(set_name: str, name: str) -> Series:
    """Return the series of a metric that a reward logged on one held-out set."""

    def points(run: Run) -> Points:
        # A name such as "length" is taken only in evals.jsonl, and so has its prefix only there.
        values = [(row["step"], row.get(f"logged/{name}", row.get(name))) for row in run.evals_on(set_name)]
        return [(step, value) for step, value in values if isinstance(value, int | float)]

    return points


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


def _score_curve(runs: Sequence[Run], set_name: str, measure: str, by_time: bool) -> ScorePoints:
    """Return a held-out set's score in one measure, averaged over the seeds, at each step that was scored.

    The x values are steps, or seconds of training if `by_time`.
    """
    xs, rows = defaultdict(list), defaultdict(list)
    for run in runs:
        elapsed = [0, *accumulate(run.metric_values("step_seconds"))]
        for row in run.evals_on(set_name):
            step = row["step"]
            if measure in scores_of(row) and step < len(elapsed):
                xs[step].append(elapsed[step] if by_time else step)
                rows[step].append(row)
    return [(fmean(xs[step]), pool_seeds(rows[step], measure)) for step in sorted(rows)]


def _latest_scores(runs: Sequence[Run], set_name: str) -> dict[str, Score]:
    """Return an arm's scores at the latest step that was scored, in each measure that all seeds have there."""
    rows = [row for run in runs for row in run.evals_on(set_name)]
    latest_step = max(row["step"] for row in rows)
    latest = [row for row in rows if row["step"] == latest_step]
    shared = [measure for measure in scores_of(latest[0]) if all(measure in scores_of(row) for row in latest)]
    return {measure: pool_seeds(latest, measure) for measure in shared}


def _pass_curve(scores: dict[str, Score]) -> ScorePoints:
    """Return the (k, pass@k) points among these scores in order of k, or [] unless there are at least two."""
    by_k = {int(measure.removeprefix("pass@")): score for measure, score in scores.items() if is_pass_rate(measure)}
    return sorted(by_k.items()) if len(by_k) > 1 else []
