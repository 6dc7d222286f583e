"""The progress bar, and plain words when a run looks unwell."""

from typing import Any

from aapo.console import notice, progress

_LARGE_GAP = 0.1


class Monitor:
    def __init__(self, steps: int, done: int) -> None:
        self.bar = progress("Training", steps, "step", initial=done)
        self._active: set[str] = set()

    def show(self, metrics: dict[str, Any]) -> None:
        shown = [f"reward {_number(metrics['sampled_reward'])}"]
        if metrics["ref_reward"] is not None:
            shown.append(f"reference {_number(metrics['ref_reward'])}")
        if "tool_calls" in metrics:
            shown.append(f"calls {metrics['tool_calls']:.1f} ({metrics['tool_failures']:.1f} failed)")
        shown.append(f"with gradient {1 - metrics['zero_advantage']:.0%}")
        self.bar.set_postfix_str(", ".join(shown), refresh=False)
        self.bar.update()
        warnings = _warnings(metrics)
        for kind, message in warnings.items():
            if kind not in self._active or kind == "timeouts":  # once for each spell
                notice(f"Step {metrics['step']}: {message}")
        self._active = set(warnings)


def _number(value: float | None) -> str:
    return "none" if value is None else f"{value:.2f}"


def _warnings(metrics: dict[str, Any]) -> dict[str, str]:
    found = {}
    if metrics["reward"] is None:
        found["unscored"] = "no gradient: every reward function returned None for every sample."
    elif metrics["zero_advantage"] == 1:
        found["flat"] = (
            "no gradient from the rewards: each prompt's samples all scored the same. "
            "If this lasts, the problems are too hard or too easy for the model."
        )
    elif not metrics["trained_tokens"]:
        found["masked"] = "no gradient: the samples were cut off and masked. Raise max_completion_length."
    if (metrics["logprob_gap"] or 0) > _LARGE_GAP:
        found["gap"] = (
            f"the sampler's and the trainer's log-probabilities differ by {metrics['logprob_gap']:.2f} a token. "
            "Set importance_weight_cap to correct for it, or dtype to float32."
        )
    if metrics["grader_timeouts"]:
        found["timeouts"] = f"{metrics['grader_timeouts']} verdicts timed out and count as wrong (grader_timeout)."
    return found
