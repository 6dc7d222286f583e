"""Metrics under TRL's names. Each one is also kept under aapo's."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean, stdev
from typing import Any

from aapo.runs.best_step import Summary, held_out_metrics
from aapo.runs.folder import RunFolder
from aapo.training.held_out import Rows
from aapo.utils.storage import read_jsonl

Metrics = dict[str, float]

_TRL_NAMES = {
    "completion_length": "completions/mean_length",
    "length": "completions/mean_length",
    "truncated": "completions/clipped_ratio",
    "clip_ratio": "clip_ratio/region_mean",
    "step_seconds": "step_time",
    "tool_calls": "tools/call_frequency",
}
_NOT_AVERAGED = ("learning_rate", "grad_norm")  # transformers logs their latest values.


def step_metrics(folder: RunFolder, logged: Mapping[str, Any]) -> Metrics:
    """Return a step's `logged` metrics with TRL's added, and without "step" and "epoch".

    The rewards' standard deviations and the range of lengths come from the step's file in rollouts/, and are left out
    if that was not written.
    """
    groups = defaultdict(list)
    for row in read_jsonl(folder.path / "rollouts" / f"step-{logged['step']:06d}.jsonl"):
        mask = row.get("completion_mask")
        groups[row["group"]].append({**row, "length": sum(mask) if mask else len(row["completion_ids"])})
    own = {name: value for name, value in logged.items() if name not in ("step", "epoch")}
    return _with_trl_metrics(own, list(groups.values()))


def average_steps(steps: Sequence[Metrics]) -> Metrics:
    """Return the mean of each metric over the steps that have it, but the latest learning rate and gradient norm."""
    names = dict.fromkeys(name for metrics in steps for name in metrics)
    values = {name: [metrics[name] for metrics in steps if name in metrics] for name in names}
    return {name: known[-1] if name in _NOT_AVERAGED else fmean(known) for name, known in values.items()}


def evaluation_metrics(scored: Sequence[tuple[Summary, list[Rows]]], prefix: str, is_named: bool) -> Metrics:
    """Return the scores of held-out sets, such as eval_reward. Named sets also get eval_NAME_reward and the like."""
    summaries = [_with_trl_metrics(summary, groups) for summary, groups in scored]
    metrics = held_out_metrics(summaries)
    return {f"{prefix}_{name}": value for name, value in metrics.items() if is_named or name in summaries[0]}


def _with_trl_metrics(own: dict[str, Any], groups: Sequence[Rows]) -> dict[str, Any]:
    """Return a copy of aapo's metrics with TRL's names for them added, and the reward and length spread of `groups`."""
    metrics = dict(own)
    for name, value in own.items():
        if name == "length" and "completion_length" in own:
            continue  # Only a held-out set's mean length has this name. In a step, a reward has logged it.
        if name in _TRL_NAMES:
            metrics[_TRL_NAMES[name]] = value
        elif name.startswith("rewards/") and name.count("/") == 1:
            metrics[f"{name}/mean"] = value
    if groups:
        metrics |= _reward_spread(groups) | _length_range([row for group in groups for row in group])
    return metrics


def _reward_spread(groups: Sequence[Rows]) -> Metrics:
    """Return each reward's standard deviation over all completions, and the fraction of groups with equal rewards."""
    rows = [row for group in groups for row in group]
    values = {"reward_std": [row["reward"] for row in rows]}
    values |= {f"rewards/{name}/std": [row["rewards"].get(name) for row in rows] for name in rows[0]["rewards"]}
    known = {name: [value for value in of_name if value is not None] for name, of_name in values.items()}
    totals_by_group = [[row["reward"] for row in group if row["reward"] is not None] for group in groups]
    are_equal = [len(totals) > 1 and math.isclose(min(totals), max(totals), abs_tol=1e-8) for totals in totals_by_group]
    deviations = {name: stdev(of_name) for name, of_name in known.items() if len(of_name) > 1}
    return {**deviations, "frac_reward_zero_std": fmean(are_equal)}


def _length_range(rows: Rows) -> Metrics:
    """Return TRL's minimum and maximum completion lengths, and the minimum, mean and maximum of the finished ones."""
    lengths = [row["length"] for row in rows]
    terminated = [row["length"] for row in rows if row["finished"]] or [0]
    return {
        "completions/min_length": min(lengths),
        "completions/max_length": max(lengths),
        "completions/mean_terminated_length": fmean(terminated),
        "completions/min_terminated_length": min(terminated),
        "completions/max_terminated_length": max(terminated),
    }
