"""The report's charts, as Plotly figures."""

import html
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, cycle
from statistics import fmean
from typing import Any

import numpy
from numpy.lib.stride_tricks import sliding_window_view

from aapo.reporting.runs import Rows, Run
from aapo.scores.intervals import Score, over_seeds

Figure = dict[str, Any]
Points = Iterable[tuple[float, float]]
Groups = dict[str, list[Run]]

COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555"]  # Okabe and Ito's
COLOURS += ["#332288", "#999933", "#882255", "#44aa99", "#aa4499", "#8c510a", "#117733", "#ee6677", "#000000"]
_MOST_IN_DETAIL = 4  # groups that can have bands and error bars
_DASHES = ["solid", "dot", "dash", "dashdot"]
_MOST_POINTS, _MOST_POINTS_OF_MANY = 400, 25
_VARIANCE_STEPS = 10
_TOOL_USE = {"turns": "turns", "calls": "tool_calls", "failed calls": "tool_failures"}
_PHASES = ["sampling", "reference", "reward", "update"]


def training_charts(groups: Groups) -> list[Figure]:
    parts = sorted(
        {name for runs in groups.values() for run in runs for row in run.metrics[:1] for name in row if "/" in name}
    )
    zero = {"with the margin": _metric("zero_advantage"), "without a margin": _metric("zero_advantage_group")}
    # Of all samples: the groups that dynamic sampling keeps say little of how good the policy is.
    rewards = {"policy": _metric("sampled_reward"), "reference": _metric("ref_reward")}
    if len(groups) > _MOST_IN_DETAIL:  # a line for each is enough
        zero, rewards = {"": _metric("zero_advantage", always=True)}, {"": rewards["policy"]}
    return [
        _lines("Samples with zero advantage", groups, zero, share=True),
        _lines("Reward", groups, rewards),
        _lines("Reward by part", groups, {name.partition("/")[2]: _metric(name) for name in parts if parts[1:]}),
        _lines("Tool use (a sample)", groups, {label: _metric(name) for label, name in _TOOL_USE.items()}),
        _lines("Completion length (tokens)", groups, {"": _metric("completion_length")}),
        _lines("Loss", groups, {"": _metric("loss")}),
        _lines(f"Variance of the loss over the last {_VARIANCE_STEPS} steps", groups, {"": _loss_variance}),
        _lines("Entropy (nats a token)", groups, {"": _metric("entropy")}),
        _lines("Gradient norm", groups, {"": _metric("grad_norm")}),
        _lines("Tokens whose ratio was clipped", groups, {"": _if_ever("clip_ratio")}),
        _lines("Prompts that were skipped", groups, {"": _if_ever("skipped_prompts")}),
        _lines("Groups with a reused success", groups, {"": _if_ever("reused_samples")}),
        _time_by_phase(groups),
    ]


def score_charts(groups: Groups, results: Rows) -> list[Figure]:
    figures = []
    names = dict.fromkeys(row["name"] for runs in groups.values() for run in runs for row in run.evals)
    for name in names:
        for axis in ("step", "seconds of training"):
            title = f"{name}: accuracy by {axis}"
            figures.append(
                _intervals(title, {label: _held_out(runs, name, axis) for label, runs in groups.items()}, axis)
            )

    finals = {label: _final_scores(runs) for label, runs in groups.items()}
    for result in results:
        label = result["model"] if result["model"] not in finals else result["output_dir"]
        rows = {**result["benchmarks"], **({"average of the five": result["average"]} if result["average"] else {})}
        finals[label] = {name: {k: Score(**row[f"pass@{k}"]) for k in _ks(row)} for name, row in rows.items()}
    bars = {label: [(name, scores[1]) for name, scores in sets.items() if scores] for label, sets in finals.items()}
    if results:  # of runs alone, the top of the page has them
        figures.append(_intervals("Latest scores (pass@1)", bars, "", kind="bar"))
    for name in dict.fromkeys(name for sets in finals.values() for name in sets):
        curves = {label: list(sets[name].items()) for label, sets in finals.items() if len(sets.get(name, ())) > 1}
        figures.append(_intervals(f"{name}: pass@k", curves, "k"))
    return figures


def _metric(name: str, always: bool = False) -> Callable[[Run], Points]:
    def points(run: Run) -> Points:
        if name == "zero_advantage" and run.settings["margin"] == "none" and not always:
            return []
        return [(row["step"], row[name]) for row in run.metrics if row.get(name) is not None]

    return points


def _if_ever(name: str) -> Callable[[Run], Points]:
    """For what is 0 throughout in most runs."""
    return lambda run: _metric(name)(run) if any(run.values(name)) else []


def _loss_variance(run: Run) -> Points:
    if len(losses := run.values("loss")) < 2:
        return []
    windows = sliding_window_view([numpy.nan] * (_VARIANCE_STEPS - 2) + losses, _VARIANCE_STEPS)
    return enumerate(numpy.nanvar(windows, axis=1, ddof=1).tolist(), 2)


def _lines(title: str, groups: Groups, series: dict[str, Callable[[Run], Points]], share: bool = False) -> Figure:
    """Each group's mean over seeds, in a band from the lowest seed to the highest."""
    traces = []
    steps = max((len(run.metrics) for runs in groups.values() for run in runs), default=0)
    width = -(-steps // (_MOST_POINTS if len(groups) <= _MOST_IN_DETAIL else _MOST_POINTS_OF_MANY)) or 1
    for index, (label, runs) in enumerate(groups.items()):
        for place, (name, points) in enumerate(series.items()):
            by_step = defaultdict(list)
            for run in runs:
                for step, value in _binned(points(run), width):
                    by_step[step].append(value)
            if not by_step:
                continue
            x = sorted(by_step)
            colour = COLOURS[(index if len(groups) > 1 else place) % len(COLOURS)]
            dash = _DASHES[place % len(_DASHES)] if len(groups) > 1 else "solid"
            shown = _text(": ".join(filter(None, [label * (len(groups) > 1 or not name), name])))
            # The page draws the legends, from these.
            meta = {"arm": label, "series": name}
            if len(runs) > 1 and len(groups) <= _MOST_IN_DETAIL:
                edge = [max(by_step[step]) for step in x] + [min(by_step[step]) for step in reversed(x)]
                band = {"fill": "toself", "fillcolor": f"{colour}26", "mode": "none", "hoverinfo": "skip"}
                traces.append({"x": x + x[::-1], "y": _short(edge), "meta": meta, **band})
            line = {"mode": "lines" if len(x) > 1 else "markers", "line": {"color": colour, "dash": dash, "width": 1.8}}
            traces.append(
                {"x": x, "y": _short(fmean(by_step[step]) for step in x), "name": shown, "meta": meta, **line}
            )
    return _figure(title, traces, "step" if width == 1 else f"step (means of {width})", share)


def _binned(points: Points, width: int) -> Points:
    bins = defaultdict(list)
    for step, value in points:
        bins[-(-step // width) * width].append(value)
    return [(step, fmean(values)) for step, values in bins.items()]


def _time_by_phase(groups: Groups) -> Figure:
    started = {label: runs for label, runs in groups.items() if any(run.metrics for run in runs)}
    traces = [
        {
            "type": "bar",
            "name": phase,
            "meta": {"series": phase},
            "x": list(map(_text, started)),
            "y": _short(fmean(x for run in runs for x in run.values(f"{phase}_seconds")) for runs in started.values()),
            "marker": {"color": colour},
        }
        for phase, colour in zip(_PHASES, COLOURS, strict=False)
    ]
    figure = _figure("Seconds a step, by phase", traces if started else [], "", False)
    figure["layout"]["barmode"] = "stack"
    return figure


def _held_out(runs: Sequence[Run], name: str, axis: str) -> list[tuple[Any, Score]]:
    by_step = defaultdict(list)
    for run in runs:
        seconds = [0, *accumulate(run.values("step_seconds"))]
        for row in run.evals:
            if row["name"] == name and "pass@1" in row and row["step"] < len(seconds):
                by_step[row["step"]].append(
                    (row["step"] if axis == "step" else seconds[row["step"]], Score(**row["pass@1"]))
                )
    return [
        (fmean(x for x, _ in seeds), over_seeds([score for _, score in seeds])) for _, seeds in sorted(by_step.items())
    ]


def _final_scores(runs: Sequence[Run]) -> dict[str, dict[int, Score]]:
    """From the seeds that have come furthest."""
    found = {}
    for name in dict.fromkeys(row["name"] for run in runs for row in run.evals):
        rows = [row for run in runs for row in run.evals if row["name"] == name]
        last = [row for row in rows if row["step"] == max(row["step"] for row in rows)]
        ks = sorted(set.intersection(*(set(_ks(row)) for row in last)))
        found[name] = {k: over_seeds([Score(**row[f"pass@{k}"]) for row in last]) for k in ks}
    return found


def _ks(scores: dict[str, Any]) -> list[int]:
    return sorted(int(name[5:]) for name in scores if name.startswith("pass@"))


def _intervals(title: str, series: dict[str, list[Any]], axis: str, kind: str = "scatter") -> Figure:
    traces = [
        {
            "type": kind,
            "name": _text(label),
            "meta": {"arm": label},
            "x": [_text(x) if isinstance(x, str) else x for x, _ in points],
            "y": _short(score.value for _, score in points),
            "marker": {"color": colour},
            "error_y": {
                "array": _short(score.high - score.value for _, score in points),
                "arrayminus": _short(score.value - score.low for _, score in points),
                "thickness": 1,
                "visible": kind == "bar" or len(series) <= _MOST_IN_DETAIL,
            },
        }
        for (label, points), colour in zip(series.items(), cycle(COLOURS))
        if points
    ]
    figure = _figure(title, traces, axis, True)
    if kind == "scatter":  # arms may differ by a point
        figure["layout"]["yaxis"] = {"tickformat": ".1~%"}
    return figure


def _figure(title: str, traces: list[Any], axis: str, share: bool) -> Figure:
    layout = {
        "height": 260,
        "margin": {"l": 50, "r": 10, "t": 10, "b": 40},
        "showlegend": False,
        "xaxis": {"title": {"text": axis}, "automargin": True},
        "yaxis": {"tickformat": ".0%", "range": [0, 1.03]} if share else {"exponentformat": "e"},
    }
    return {"title": title, "data": traces, "layout": layout}


def _text(label: str) -> str:
    """Plotly reads tags in its labels."""
    return html.escape(label, quote=False)


def _short(values: Iterable[float]) -> list[float]:
    return [float(f"{value:.5g}") for value in values]
