"""Finding signs of trouble in a run's metrics.

Each function returns messages by their kind. A kind is shown only once, and is stored in warnings.jsonl.
"""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from aapo.reporting.runs import Run, held_out_names
from aapo.scores.intervals import Score, unpaired_difference

MetricRows = Sequence[Mapping[str, Any]]

_BASELINE_STEPS = 3  # The entropy at the start is the mean over this many steps.
_REPORT_WINDOW = 10
_MAX_LOGPROB_GAP = 0.1  # This is in nats per token.


def report_warnings(run: Run) -> dict[str, str]:
    """Return the warnings that the report shows for the run's held-out scores and its last ten steps."""
    recent = run.metrics[-_REPORT_WINDOW:]
    warnings = _accuracy_warning(run) | live_warnings(run.metrics, _REPORT_WINDOW)
    if (zero_share := _mean_or_zero(recent, "zero_advantage")) > 0.95:
        warnings["flat"] = (
            f"little or no gradient: {zero_share:.0%} of recent samples have an advantage of 0. "
            "The problems are too hard or too easy, or the reward does not tell answers apart."
        )
    if (truncated := _mean_or_zero(recent, "truncated")) > 0.5 and "long replies" not in warnings:
        warnings["truncated"] = (
            f"most answers are cut off: {truncated:.0%} of recent samples reach max_completion_length, "
            "so the reward sees unfinished text. Raise the limit if that is not intended."
        )
    if run.metric_values("tool_calls") and not _mean_or_zero(recent, "tool_calls"):
        warnings["no calls"] = "the model calls no tool. If it should, put an example call or two into the prompt."
    if timeouts := sum(run.metric_values("grader_timeouts")):
        warnings["timeouts"] = _describe_timeouts(timeouts)
    if (gap := _mean_or_zero(recent, "logprob_gap")) > _MAX_LOGPROB_GAP:
        warnings["gap"] = _describe_logprob_gap(gap)
    return warnings


def live_warnings(metrics: MetricRows, window: int) -> dict[str, str]:
    """Return the warnings about the last `window` steps that are worth printing while the run trains."""
    recent = metrics[-window:]
    warnings = {}
    if len(recent) == window:
        for name in recent[-1]:
            if name.startswith("rewards/") and all(row.get(name) is None for row in recent):
                warnings[f"unscored {name}"] = (
                    f"the reward '{name.removeprefix('rewards/')}' has been None or NaN for every sample of the last "
                    f"{window} steps, so it teaches nothing. Check that function, and anything that it calls."
                )
    first_entropy, entropy = _mean_or_zero(metrics[:_BASELINE_STEPS], "entropy"), _mean_or_zero(recent, "entropy")
    if entropy < first_entropy / 5:
        warnings["entropy"] = (
            f"entropy is collapsing: it fell from {first_entropy:.2f} to {entropy:.2f} nats per token, so the samples "
            "of a prompt are nearly alike. Try a lower learning rate."
        )
    calls, failures = _mean_or_zero(recent, "tool_calls"), _mean_or_zero(recent, "tool_failures")
    if calls > 0 and failures > calls / 2:
        warnings["failing calls"] = (
            f"most tool calls fail ({failures / calls:.0%} of recent calls). "
            "The conversations in the report show whether the model or the tool is at fault."
        )
    if (cut_off := _mean_or_zero(recent, "tool_reply_truncated")) > 0.2:
        warnings["long replies"] = (
            f"a tool's reply cuts off {cut_off:.0%} of the rollouts, because it does not fit in what is left of "
            "max_completion_length. Make the tool's replies shorter, or raise that limit."
        )
    return warnings


def step_notices(metrics: Mapping[str, Any]) -> dict[str, str]:
    """Return notices about a single step. They are printed but not stored, since one such step may be harmless."""
    notices: dict[str, str] = {}
    if metrics["reward"] is None:
        return notices
    if metrics["zero_advantage"] == 1:
        notices["flat"] = (
            "no gradient from the rewards: each prompt's samples all scored the same. "
            "If this lasts, the problems are too hard or too easy for the model."
        )
    elif not metrics["trained_tokens"]:
        notices["masked"] = "no gradient: the samples were cut off and masked. Raise max_completion_length."
    if (metrics["logprob_gap"] or 0) > _MAX_LOGPROB_GAP:
        notices["gap"] = _describe_logprob_gap(metrics["logprob_gap"])
    if metrics["grader_timeouts"]:
        notices["timeouts"] = _describe_timeouts(metrics["grader_timeouts"])
    return notices


def _accuracy_warning(run: Run) -> dict[str, str]:
    """Return a warning for the first held-out set whose accuracy fell by more than its intervals can explain."""
    for name in held_out_names([run]):
        scores = [Score(**row["pass@1"]) for row in run.evals_on(name) if "pass@1" in row]
        if scores and unpaired_difference(scores[-1], scores[0]).high < 0:
            return {
                "fall": f"held-out accuracy fell: on {name}, from {scores[0].value:.1%} to {scores[-1].value:.1%}. "
                "Try a lower learning rate, and check in the samples below that the reward favours what you want."
            }
    return {}


def _describe_timeouts(count: float) -> str:
    return f"the grader timed out on {count:.0f} answers, which count as wrong. Raise grader_timeout to give it longer."


def _describe_logprob_gap(gap: float) -> str:
    return (
        f"the sampler's and the trainer's log-probabilities differ by {gap:.2f} nats per token. "
        "Set importance_weight_cap to correct for it, or set dtype to float32."
    )


def _mean_or_zero(metrics: MetricRows, name: str) -> float:
    """Return a metric's mean over the steps that have it, or 0 if none does."""
    values = [row[name] for row in metrics if row.get(name) is not None]
    return fmean(values) if values else 0.0
