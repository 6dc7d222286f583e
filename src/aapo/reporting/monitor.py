"""The training progress bar, and the warnings that are printed beside it."""

from collections.abc import Mapping
from typing import Any

from aapo.algorithms.presets import PRESETS
from aapo.errors import AapoError
from aapo.reporting.health import live_warnings, step_notices
from aapo.reporting.no_gradient import NO_VERDICT, NO_VERDICT_ADVICE
from aapo.runs.warning_log import WarningLog
from aapo.utils.console import notice, progress_bar

_WARNING_WINDOW = 3  # Warnings look at several steps, so that one odd step raises no alarm.
_MAX_UNSCORED_STEPS = 5


class ProgressMonitor:
    """Shows each training step's progress and warnings, and stops a run whose rewards have all failed."""

    def __init__(
        self,
        max_steps: int,
        history: list[dict[str, Any]],
        steps_done: int,
        warnings: WarningLog,
        settings: Mapping[str, Any],
    ) -> None:
        """Open the progress bar. For a resumed run, `history` holds the metrics of the steps that are done."""
        self.bar = progress_bar("Training", max_steps, "step", initial=steps_done)
        self.history, self.warnings, self.settings = history, warnings, settings
        self._noticed_kinds: set[str] = set()
        self._warned_kinds: set[str] = set()

    def show(self, metrics: dict[str, Any]) -> None:
        """Add a step's metrics to `history`, advance the bar, and print and log any new warning.

        Raise `AapoError` if no sample has had a reward for five steps in a row.
        """
        self.history.append(metrics)
        if PRESETS[self.settings["algorithm"]].is_supervised:  # It has no rewards to warn of.
            self.bar.set_postfix_str(f"loss {metrics['loss']:.3f}", refresh=False)
            self.bar.update()
            return
        self._advance_bar(metrics)
        self._print_step_notices(metrics)
        self._print_new_warnings(metrics)
        recent = self.history[-_MAX_UNSCORED_STEPS:]
        if len(recent) == _MAX_UNSCORED_STEPS and all(row["reward"] is None for row in recent):
            cause = f"the judge gave no verdict. {NO_VERDICT_ADVICE}"
            if not metrics.get(NO_VERDICT):
                cause = (
                    "every reward function gave None or NaN for every sample. "
                    "Check those functions, and anything that they call."
                )
            raise AapoError(f"No reward has applied for {len(recent)} steps: {cause}")

    def _advance_bar(self, metrics: dict[str, Any]) -> None:
        """Advance the bar by one step, and show the step's reward and other main metrics beside it."""
        reward = metrics["sampled_reward"]
        figures = ["reward none" if reward is None else f"reward {reward:.2f}"]
        if metrics["ref_reward"] is not None:
            figures.append(f"reference {metrics['ref_reward']:.2f}")
        if metrics.get("teacher_kl") is not None:
            figures.append(f"teacher KL {metrics['teacher_kl']:.3f}")
        if "hint_tokens" in metrics:
            figures.append(f"hint {metrics['hint_tokens']:.0f} tokens")
        if "tool_calls" in metrics:
            figures.append(f"tool calls {metrics['tool_calls']:.1f} ({metrics['tool_failures']:.1f} failed)")
        if metrics.get("agent_failures"):
            figures.append(f"agent failed {metrics['agent_failures']:.0%}")
        figures.append(f"with gradient {1 - metrics['zero_advantage']:.0%}")
        self.bar.set_postfix_str(", ".join(figures), refresh=False)
        self.bar.update()

    def _print_step_notices(self, metrics: dict[str, Any]) -> None:
        """Print each kind of notice the first time that it applies. Timeouts are always printed."""
        for kind, message in step_notices(metrics).items():
            if kind not in self._noticed_kinds or kind == "timeouts":
                notice(f"Step {metrics['step']}: {message}")
                self._noticed_kinds.add(kind)

    def _print_new_warnings(self, metrics: dict[str, Any]) -> None:
        """Print each kind of warning the first time that it applies, and log it for the report."""
        warnings = live_warnings(self.history, _WARNING_WINDOW, self.settings)
        if metrics["reward"] is None and not metrics.get(NO_VERDICT):
            warnings["unscored"] = "no gradient: every reward function returned None or NaN for every sample."
        for kind, message in warnings.items():
            if kind not in self._warned_kinds:
                notice(f"Warning at step {metrics['step']}: {message}")
                self.warnings.add(message, kind)
                self._warned_kinds.add(kind)
