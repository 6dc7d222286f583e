"""Building Plotly figures as plain JSON: line charts, bar charts and scores with error bars.

A trace's `meta` names its arm and its series. charts.js builds the legends from those.
"""

import html
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import cycle
from statistics import fmean
from typing import Any, Literal

from aapo.reporting.arms import Arms, all_runs
from aapo.reporting.runs import Run
from aapo.scores.intervals import Score

Figure = dict[str, Any]
Trace = dict[str, Any]
Points = Iterable[tuple[int, float]]  # Each is a step and a value.
ScorePoints = Sequence[tuple[float | str, Score]]
# This returns the points of one line for a run.
Series = Callable[[Run], Points]

# The first seven follow Okabe and Ito's palette for colour-blind readers.
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555"]
COLOURS += ["#332288", "#999933", "#882255", "#44aa99", "#aa4499", "#8c510a", "#117733", "#ee6677", "#000000"]
MAX_DETAILED_ARMS = 4  # With more arms than this, lines have fewer points and no bands or error bars.
_DASHES = ["solid", "dot", "dash", "dashdot"]
_MAX_POINTS = 400
_MAX_POINTS_WITH_MANY_ARMS = 25


def line_chart(title: str, arms: Arms, series_by_name: Mapping[str, Series], is_percentage: bool = False) -> Figure:
    """Return a figure with a line for each series of each arm: its mean over the seeds, by step.

    With few arms, a band spans the lowest to the highest seed. In a long run, each point is the mean of several steps.
    """
    is_detailed = len(arms) <= MAX_DETAILED_ARMS
    steps = max((len(run.metrics) for run in all_runs(arms)), default=0)
    bin_width = math.ceil(steps / (_MAX_POINTS if is_detailed else _MAX_POINTS_WITH_MANY_ARMS)) or 1
    traces = []
    for arm_index, (label, runs) in enumerate(arms.items()):
        for series_index, (name, series) in enumerate(series_by_name.items()):
            values_by_step = _binned_values([series(run) for run in runs], bin_width)
            if not values_by_step:
                continue
            if len(arms) > 1:  # Colours tell the arms apart, and dashes the series.
                colour, dash = COLOURS[arm_index % len(COLOURS)], _DASHES[series_index % len(_DASHES)]
                trace_name = f"{label}: {name}" if name else label
            else:
                colour, dash = COLOURS[series_index % len(COLOURS)], "solid"
                trace_name = name or label
            meta = {"arm": label, "series": name}
            if len(runs) > 1 and is_detailed:
                traces.append({**_band_trace(values_by_step, colour), "meta": meta})
            traces.append({**_mean_trace(values_by_step, colour, dash), "name": _escape(trace_name), "meta": meta})
    x_title = "step" if bin_width == 1 else f"step (each point is the mean of {bin_width} steps)"
    return _figure(title, traces, x_title, is_percentage)


def stacked_bar_chart(title: str, labels: Sequence[str], heights_by_part: Mapping[str, Sequence[float]]) -> Figure:
    """Return a figure with one bar for each label, which stacks the height that each part has for that label."""
    traces = [
        {
            "type": "bar",
            "name": part,
            "meta": {"series": part},
            "x": [_escape(label) for label in labels],
            "y": _round(heights),
            "marker": {"color": colour},
        }
        for (part, heights), colour in zip(heights_by_part.items(), cycle(COLOURS))
        if heights
    ]
    figure = _figure(title, traces, "", is_percentage=False)
    figure["layout"]["barmode"] = "stack"
    return figure


def error_bar_chart(
    title: str,
    points_by_arm: Mapping[str, ScorePoints],
    x_title: str,
    is_percentage: bool,
    kind: Literal["scatter", "bar"] = "scatter",
) -> Figure:
    """Return a figure of each arm's scores, with their confidence intervals as error bars."""
    traces = [
        {
            "type": kind,
            "name": _escape(label),
            "meta": {"arm": label},
            "x": [_escape(x) if isinstance(x, str) else x for x, _ in points],
            "y": _round(score.value for _, score in points),
            "marker": {"color": colour},
            "error_y": {
                "array": _round(score.high - score.value for _, score in points),
                "arrayminus": _round(score.value - score.low for _, score in points),
                "thickness": 1,
                "visible": kind == "bar" or len(points_by_arm) <= MAX_DETAILED_ARMS,
            },
        }
        for (label, points), colour in zip(points_by_arm.items(), cycle(COLOURS))
        if points
    ]
    figure = _figure(title, traces, x_title, is_percentage)
    if kind == "bar":
        figure["layout"]["xaxis"]["type"] = "category"  # A set's name may look like a number or a date.
    elif is_percentage:  # Arms may differ by a single point, so the axis fits the data.
        figure["layout"]["yaxis"] = {"tickformat": ".1~%"}
    return figure


def _binned_values(points_by_run: Iterable[Points], bin_width: int) -> dict[int, list[float]]:
    """Split the steps into bins, and return each run's mean in each bin, keyed and sorted by the bin's last step."""
    means = defaultdict(list)
    for points in points_by_run:
        bins = defaultdict(list)
        for step, value in points:
            bins[math.ceil(step / bin_width) * bin_width].append(value)
        for last_step, values in bins.items():
            means[last_step].append(fmean(values))
    return dict(sorted(means.items()))


def _band_trace(values_by_step: dict[int, list[float]], colour: str) -> Trace:
    """Return a translucent polygon that runs along the highest values and back along the lowest."""
    steps = list(values_by_step)
    outline = [max(values_by_step[step]) for step in steps] + [min(values_by_step[step]) for step in reversed(steps)]
    style = {"fill": "toself", "fillcolor": f"{colour}26", "mode": "none", "hoverinfo": "skip"}
    return {"x": steps + steps[::-1], "y": _round(outline), **style}


def _mean_trace(values_by_step: dict[int, list[float]], colour: str, dash: str) -> Trace:
    """Return a line through the mean at each step, or a marker if there is only one step."""
    return {
        "x": list(values_by_step),
        "y": _round(fmean(values) for values in values_by_step.values()),
        "mode": "lines" if len(values_by_step) > 1 else "markers",
        "line": {"color": colour, "dash": dash, "width": 1.8},
    }


def _figure(title: str, traces: list[Trace], x_title: str, is_percentage: bool) -> Figure:
    """Return a figure of these traces, in the layout that all of the report's charts share."""
    layout = {
        "height": 260,
        "margin": {"l": 50, "r": 10, "t": 10, "b": 40},
        "showlegend": False,
        "xaxis": {"title": {"text": x_title}, "automargin": True},
        "yaxis": {"tickformat": ".0%", "range": [0, 1.03]} if is_percentage else {"exponentformat": "e"},
    }
    return {"title": title, "data": traces, "layout": layout}


def _escape(label: str) -> str:
    """Escape a label, because Plotly interprets HTML tags in it."""
    return html.escape(label, quote=False)


def _round(values: Iterable[float]) -> list[float]:
    """Round to five significant digits, which keeps the page small."""
    return [float(f"{value:.5g}") for value in values]
