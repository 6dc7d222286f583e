"""Saying in plain words when a run looks unwell. Each concern has a kind, so that it is raised once."""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from aapo.reporting.runs import Run
from aapo.scores.intervals import Score, unpaired_difference

Metrics = Sequence[Mapping[str, Any]]

_FIRST_STEPS, _RECENT_STEPS = 3, 10


def concerns(run: Run) -> dict[str, str]:
    """For the report, from the run's last steps."""
    recent = run.metrics[-_RECENT_STEPS:]
    found = _falls(run) | urgent_concerns(run.metrics, _RECENT_STEPS)
    if (flat := _mean(recent, "zero_advantage")) > 0.95:
        found["flat"] = (
            f"little or no gradient: lately {flat:.0%} of samples have an advantage of 0. "
            "The problems are too hard or too easy, or the reward does not tell answers apart."
        )
    if (truncated := _mean(recent, "truncated")) > 0.5 and "long replies" not in found:
        found["truncated"] = (
            f"most answers are cut off: lately {truncated:.0%} reach max_completion_length, "
            "so the reward sees unfinished text. Raise the limit if that is not intended."
        )
    if run.values("tool_calls") and not _mean(recent, "tool_calls"):
        found["no calls"] = "the model calls no tool. If it should, put a worked call or two into the prompt."
    if timeouts := sum(run.values("grader_timeouts")):
        found["timeouts"] = (
            f"the grader timed out on {timeouts:.0f} answers, which counted as wrong. See grader_timeout."
        )
    if (gap := _mean(recent, "logprob_gap")) > 0.1:
        found["gap"] = f"sampler and trainer disagree by {gap:.2f} nats a token. See importance_weight_cap."
    return found


def urgent_concerns(metrics: Metrics, window: int) -> dict[str, str]:
    """Those worth a warning while the run goes on, from its last `window` steps."""
    recent, found = metrics[-window:], {}
    for name in recent[-1] if len(recent) == window else ():
        if name.startswith("rewards/") and all(row.get(name) is None for row in recent):
            found[f"unscored {name}"] = (
                f"the reward '{name.removeprefix('rewards/')}' has been None or NaN for every sample of the last "
                f"{window} steps, so it teaches nothing. Check that function, and anything that it calls."
            )
    early, entropy = _mean(metrics[:_FIRST_STEPS], "entropy"), _mean(recent, "entropy")
    if entropy < early / 5:
        found["entropy"] = (
            f"entropy is collapsing: from {early:.2f} to {entropy:.2f} nats a token, so the samples of a "
            "prompt are nearly alike. Try a lower learning rate."
        )
    calls, failures = _mean(recent, "tool_calls"), _mean(recent, "tool_failures")
    if failures > calls / 2 > 0:
        found["failing calls"] = (
            f"most tool calls fail: lately {failures / calls:.0%}. "
            "The conversations in the report show whether the model or the tool is at fault."
        )
    if (cut_off := _mean(recent, "tool_reply_truncated")) > 0.2:
        found["long replies"] = (
            f"a tool's reply cuts off {cut_off:.0%} of the rollouts, because it does not fit in what is left of "
            "max_completion_length. Make the tool's replies shorter, or raise that limit."
        )
    return found


def _mean(metrics: Metrics, name: str) -> float:
    return fmean([row[name] for row in metrics if row.get(name) is not None] or [0])


def _falls(run: Run) -> dict[str, str]:
    scores: dict[str, list[Score]] = {}
    for row in (row for row in run.evals if "pass@1" in row):
        scores.setdefault(row["name"], []).append(Score(**row["pass@1"]))
    for name, steps in scores.items():
        if unpaired_difference(steps[-1], steps[0]).high < 0:
            return {
                "fall": f"held-out accuracy fell: on {name}, from {steps[0].value:.1%} to {steps[-1].value:.1%}. "
                "Try a lower learning rate, and see below whether the reward pays for what you want."
            }
    return {}
