"""The progress bar, and plain words when a run looks unwell."""

from typing import Any

from aapo.errors import AapoError
from aapo.reporting.health import urgent_concerns
from aapo.runs.warning_log import WarningLog
from aapo.utils.console import notice, progress

_LARGE_GAP = 0.1
_WINDOW = 3  # steps, so that one odd step raises no alarm
_MOST_UNSCORED_STEPS = 5


class Monitor:
    def __init__(self, steps: int, history: list[dict[str, Any]], done: int, warnings: WarningLog) -> None:
        """`history` holds the metrics of the steps that are `done`."""
        self.bar = progress("Training", steps, "step", initial=done)
        self.history, self.warnings = history, warnings
        self._active: set[str] = set()
        self._warned: set[str] = set()

    def show(self, metrics: dict[str, Any]) -> None:
        """Raises once no reward has applied for several steps."""
        self.history.append(metrics)
        self._advance_bar(metrics)
        self._remark_on_step(metrics)
        self._warn(metrics)
        recent = self.history[-_MOST_UNSCORED_STEPS:]
        if len(recent) == _MOST_UNSCORED_STEPS and all(row["reward"] is None for row in recent):
            raise AapoError(
                f"No reward has applied for {len(recent)} steps: every reward function gave None or NaN for every "
                "sample. Check those functions, and anything that they call."
            )

    def _warn(self, metrics: dict[str, Any]) -> None:
        found = urgent_concerns(self.history, _WINDOW)
        if metrics["reward"] is None:
            found["unscored"] = "no gradient: every reward function returned None or NaN for every sample."
        for kind in [kind for kind in found if kind not in self._warned]:
            notice(f"Warning at step {metrics['step']}: {found[kind]}")
            self.warnings.add(found[kind], kind)
            self._warned.add(kind)

    def _remark_on_step(self, metrics: dict[str, Any]) -> None:
        remarks = _remarks(metrics)
        for kind, message in remarks.items():
            if kind not in self._active or kind == "timeouts":  # once for each spell
                notice(f"Step {metrics['step']}: {message}")
        self._active = set(remarks)

    def _advance_bar(self, metrics: dict[str, Any]) -> None:
        shown = [f"reward {_number(metrics['sampled_reward'])}"]
        if metrics["ref_reward"] is not None:
            shown.append(f"reference {_number(metrics['ref_reward'])}")
        if "tool_calls" in metrics:
            shown.append(f"calls {metrics['tool_calls']:.1f} ({metrics['tool_failures']:.1f} failed)")
        shown.append(f"with gradient {1 - metrics['zero_advantage']:.0%}")
        self.bar.set_postfix_str(", ".join(shown), refresh=False)
        self.bar.update()


def _number(value: float | None) -> str:
    return "none" if value is None else f"{value:.2f}"


def _remarks(metrics: dict[str, Any]) -> dict[str, str]:
    found: dict[str, str] = {}
    if metrics["reward"] is None:
        return found
    if metrics["zero_advantage"] == 1:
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
