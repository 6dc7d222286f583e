"""Saying in plain words when a run looks unwell."""

from statistics import fmean

from aapo.reporting.runs import Run
from aapo.scores.intervals import Score, unpaired_difference

_FIRST_STEPS, _RECENT_STEPS = 3, 10


def concerns(run: Run) -> list[str]:
    def recent(name: str) -> float:
        return fmean(run.values(name)[-_RECENT_STEPS:] or [0])

    found = _falls(run)
    if recent("zero_advantage") > 0.95:
        found.append(
            f"Little or no gradient: lately {recent('zero_advantage'):.0%} of samples have an advantage of 0. "
            "The problems are too hard or too easy, or the reward does not tell answers apart."
        )
    if recent("truncated") > 0.5:
        found.append(
            f"Most answers are cut off: lately {recent('truncated'):.0%} reach max_completion_length, "
            "so the reward sees unfinished text. Raise the limit if that is not intended."
        )
    early = fmean(run.values("entropy")[:_FIRST_STEPS] or [0])
    if recent("entropy") < early / 5:
        found.append(
            f"Entropy is collapsing: from {early:.2f} to {recent('entropy'):.2f} nats a token, so the samples of a "
            "prompt are nearly alike. Try a lower learning rate."
        )
    if recent("tool_failures") > recent("tool_calls") / 2:
        found.append(
            f"Most tool calls fail: lately {recent('tool_failures') / recent('tool_calls'):.0%}. "
            "The conversations below show whether the model or the tool is at fault."
        )
    if run.values("tool_calls") and not recent("tool_calls"):
        found.append("The model calls no tool. If it should, put a worked call or two into the prompt.")
    if timeouts := sum(run.values("grader_timeouts")):
        found.append(f"The grader timed out on {timeouts:.0f} answers, which counted as wrong. See grader_timeout.")
    if recent("logprob_gap") > 0.1:
        found.append(
            f"Sampler and trainer disagree by {recent('logprob_gap'):.2f} nats a token. See importance_weight_cap."
        )
    return found


def _falls(run: Run) -> list[str]:
    scores: dict[str, list[Score]] = {}
    for row in (row for row in run.evals if "pass@1" in row):
        scores.setdefault(row["name"], []).append(Score(**row["pass@1"]))
    return [
        f"Held-out accuracy fell: on {name}, from {steps[0].value:.1%} to {steps[-1].value:.1%}. "
        "Try a lower learning rate, and see below whether the reward pays for what you want."
        for name, steps in scores.items()
        if unpaired_difference(steps[-1], steps[0]).high < 0
    ][:1]
