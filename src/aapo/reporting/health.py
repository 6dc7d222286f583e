"""Finding signs of trouble in a run's metrics.

Warnings are returned as a dict from a short key, their kind, to their text. Each kind of warning is shown only once,
and one that is printed during training is stored in warnings.jsonl.
"""

from collections.abc import Mapping
from typing import Any

from aapo.reporting.measures import changes_of, format_score, measure_label, measures_to_show, scores_of
from aapo.reporting.no_gradient import NO_VERDICT, NO_VERDICT_ADVICE, MetricRows, explain_no_gradient, mean_or_zero
from aapo.reporting.runs import Run, held_out_names
from aapo.scores.intervals import unpaired_difference

_BASELINE_STEPS = 3  # The entropy at the start is the mean over this many steps.
_REPORT_WINDOW = 10
_MAX_LOGPROB_GAP = 0.1  # This is in nats per token.
_SLOW_STEP_SECONDS = 3


def warnings_by_kind(run: Run) -> dict[str, str]:
    """Return all of a run's warnings: those that it printed while training, and those of `report_warnings`.

    Where both have the same kind, the text from `report_warnings` is used, since it describes the latest steps.
    """
    printed: dict[str, str] = {}
    for row in run.warnings:
        when = f" at step {row['step']}" if row["step"] else ""
        printed.setdefault(row["kind"], f"Warning{when}: {row['text']}")
    return printed | {kind: text[0].upper() + text[1:] for kind, text in report_warnings(run).items()}


def report_warnings(run: Run) -> dict[str, str]:
    """Return the warnings that follow from the run's held-out scores, its last ten steps and any grader timeouts."""
    recent = run.metrics[-_REPORT_WINDOW:]
    warnings = _fall_warning(run) | live_warnings(run.metrics, _REPORT_WINDOW, run.settings)
    is_cut_off_explained = any("max_completion_length" in text for text in warnings.values())
    is_flat_explained = "flat" in warnings or mean_or_zero(recent, NO_VERDICT) > 0.5
    if (zero_share := mean_or_zero(recent, "zero_advantage")) > 0.95 and not is_flat_explained:
        warnings["sparse"] = (
            f"little or no gradient: {zero_share:.0%} of recent samples have an advantage of 0. "
            "The problems are too hard or too easy, or the reward does not tell completions apart."
        )
    if (truncated := mean_or_zero(recent, "truncated")) > 0.5 and not is_cut_off_explained:
        limit = "max_completion_length" + (" or the agent's own max_tokens" if run.settings.get("agent") else "")
        warnings["truncated"] = (
            f"most completions are cut off: {truncated:.0%} of recent samples reach {limit}, "
            "so the reward sees unfinished text. Raise the limit if that is not intended."
        )
    if run.metric_values("tool_calls") and not mean_or_zero(recent, "tool_calls"):
        warnings["no calls"] = "the model calls no tool. If it should, put an example call or two into the prompt."
    if timeouts := sum(run.metric_values("grader_timeouts")):
        warnings["timeouts"] = _describe_timeouts(timeouts)
    if (gap := mean_or_zero(recent, "logprob_gap")) > _MAX_LOGPROB_GAP and not mean_or_zero(recent, "staleness"):
        warnings["gap"] = _describe_logprob_gap(gap)
    return warnings


def live_warnings(metrics: MetricRows, window: int, settings: Mapping[str, Any] | None = None) -> dict[str, str]:
    """Return, by their kind, the warnings that are worth printing while the run trains.

    `metrics` has a row for every step so far. Most warnings are about the last `window` of those steps.
    """
    recent, settings = metrics[-window:], settings or {}
    warnings: dict[str, str] = {}
    if len(recent) == window:
        warnings |= _unscored_warnings(recent, settings.get("reward_datasets", {}))
        if not settings.get("max_staleness"):  # Otherwise the rewards work during other steps.
            warnings |= _slow_reward_warning(recent, settings.get("concurrent_rewards", False))
        if (masked := mean_or_zero(recent, "masked_ratio")) > 0.05:
            warnings["stale"] = (
                f"{masked:.0%} of recent tokens are left out, because the policy has moved too far since they were "
                "sampled. Lower learning_rate or max_staleness."
            )
    if explanation := explain_no_gradient(metrics):
        warnings["flat"] = explanation
        if NO_VERDICT_ADVICE in explanation:
            warnings.pop("no verdict", None)
    first_entropy, entropy = mean_or_zero(metrics[:_BASELINE_STEPS], "entropy"), mean_or_zero(recent, "entropy")
    if entropy < first_entropy / 5:
        warnings["entropy"] = (
            f"entropy is collapsing: it fell from {first_entropy:.2f} to {entropy:.2f} nats per token, so the samples "
            "of a prompt are nearly alike. Try a lower learning rate."
        )
    calls, failures = mean_or_zero(recent, "tool_calls"), mean_or_zero(recent, "tool_failures")
    if calls > 0 and failures > calls / 2:
        warnings["failing calls"] = (
            f"most tool calls fail ({failures / calls:.0%} of recent calls). "
            "The conversations in the report show whether the model or the tool is at fault."
        )
    if (failed := mean_or_zero(recent, "agent_failures")) > 0.1:
        warnings["agent failures"] = (
            f"the agent fails in {failed:.0%} of recent rollouts, and the model learns nothing from those. "
            "If bad answers make it raise, catch the error and return a low reward."
        )
    if (cut_off := mean_or_zero(recent, "tool_reply_truncated")) > 0.2:
        warnings["long replies"] = (
            f"a tool's reply cuts off {cut_off:.0%} of the rollouts, because it does not fit in what is left of "
            "max_completion_length. Make the tool's replies shorter, or raise that limit."
        )
    return warnings


def step_notices(metrics: Mapping[str, Any]) -> dict[str, str]:
    """Return notices about a single step by their kind: no gradient, a log-probability gap, or grader timeouts.

    A step with no reward gets none. They are meant to be printed but not stored, since one such step may be harmless.
    """
    notices: dict[str, str] = {}
    if metrics["reward"] is None:
        return notices
    if metrics["zero_advantage"] == 1:
        notices["flat"] = "no gradient from the rewards: each prompt's samples all scored the same."
    elif not metrics["trained_tokens"]:
        notices["masked"] = "no gradient: the samples were cut off and masked. Raise max_completion_length."
    if (metrics["logprob_gap"] or 0) > _MAX_LOGPROB_GAP and not metrics.get("staleness"):
        notices["gap"] = _describe_logprob_gap(metrics["logprob_gap"])
    if metrics["grader_timeouts"]:
        notices["timeouts"] = _describe_timeouts(metrics["grader_timeouts"])
    return notices


def _unscored_warnings(recent: MetricRows, reward_datasets: Mapping[str, list[str]]) -> dict[str, str]:
    """Return a warning if the judge often gives no verdict, and one for each other reward that was always None or NaN.

    A reward that `reward_datasets` limits gets no warning if these steps drew nothing from its datasets.
    """
    warnings = {}
    if (share := mean_or_zero(recent, NO_VERDICT)) > 0.2:
        warnings["no verdict"] = (
            f"the judge gives no verdict on {share:.0%} of recent samples, so they teach nothing. {NO_VERDICT_ADVICE}"
        )
    for metric in recent[-1]:
        name = metric.removeprefix("rewards/")
        if name == metric or (name == "judge" and share) or any(row.get(metric) is not None for row in recent):
            continue
        counts = [row.get(f"datasets/{dataset}/prompts") for row in recent for dataset in reward_datasets.get(name, ())]
        if name not in reward_datasets or any(counts):
            warnings[f"unscored {metric}"] = (
                f"the reward '{name}' has been None or NaN for every sample of the last {len(recent)} steps, "
                "so it teaches nothing. Check that function, and anything that it calls."
            )
    return warnings


def _slow_reward_warning(recent: MetricRows, are_concurrent: bool) -> dict[str, str]:
    """Return a warning if each of these steps was slow and mostly waited for the rewards, and a setting could help.

    `are_concurrent` is the setting `concurrent_rewards`.
    """
    for row in recent:
        seconds = row.get("step_seconds", 0)
        if seconds < _SLOW_STEP_SECONDS or row["reward_seconds"] < seconds / 2:
            return {}
    hints = []
    if any(NO_VERDICT in row for row in recent):
        hints.append("If the judge's server can take more requests at once, raise judge_concurrency.")
    if not are_concurrent:
        hints.append(
            "If a reward function waits for a server or a process, set concurrent_rewards to call it while sampling "
            "goes on, or write it with async def and make its requests together."
        )
    of_rewards, of_step = mean_or_zero(recent, "reward_seconds"), mean_or_zero(recent, "step_seconds")
    text = f"the rewards take {of_rewards:.1f} of each step's {of_step:.1f} seconds. {' '.join(hints)}"
    return {"slow rewards": text} if hints else {}


def _fall_warning(run: Run) -> dict[str, str]:
    """Return a warning for the first held-out set whose main score fell by more than chance can explain."""
    for name in held_out_names([run]):
        rows = run.evals_on(name)
        for measure in measures_to_show(rows)[:1]:
            scored = [row for row in rows if measure in scores_of(row)]
            before, after = scores_of(scored[0])[measure], scores_of(scored[-1])[measure]
            change = changes_of(scored[-1]).get(measure) or unpaired_difference(after, before)
            if change.low < change.high < 0:
                return {
                    "fall": f"held-out {measure_label(measure)} fell: on {name}, from {format_score(before, measure)} "
                    f"to {format_score(after, measure)}. Try a lower learning rate, and check in the samples that the "
                    "reward favours what you want."
                }
    return {}


def _describe_timeouts(count: float) -> str:
    """Return the warning that the grader timed out on `count` answers, with the setting to raise."""
    return f"the grader timed out on {count:.0f} answers, which count as wrong. Raise grader_timeout to give it longer."


def _describe_logprob_gap(gap: float) -> str:
    """Return the warning that the sampler and the trainer differ by `gap` nats per token, with the remedies."""
    return (
        f"the sampler's and the trainer's log-probabilities differ by {gap:.2f} nats per token. "
        "Set importance_weight_cap to correct for it, or set dtype to float32."
    )
