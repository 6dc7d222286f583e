"""Finding the step at which a run's held-out score was best."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

from aapo.errors import did_you_mean
from aapo.utils.console import warn

Summary = dict[str, Any]  # This is a row of evals.jsonl.


class BestStep(NamedTuple):
    step: int
    value: float


def held_out_metrics(summaries: Sequence[Summary]) -> dict[str, float]:
    """Return one step's held-out scores by name, from its rows of evals.jsonl.

    "SET_reward" is the reward on one set, and "reward" is its unweighted mean over the sets that have it.
    """
    metrics: dict[str, float] = {}
    of_all_sets: dict[str, list[float]] = defaultdict(list)
    for summary in summaries:
        for name, entry in summary.items():
            value = entry.get("value") if isinstance(entry, dict) else entry
            if name != "step" and isinstance(value, int | float):
                metrics[f"{summary['name']}_{name}"] = value
                of_all_sets[name].append(value)
    return {name: fmean(values) if len(values) > 1 else values[0] for name, values in of_all_sets.items()} | metrics


@dataclass(frozen=True)
class BestStepRule:
    """The held-out metric by which steps are ranked."""

    metric_for_best_model: str | None = None
    greater_is_better: bool | None = None

    @property
    def metric(self) -> str:
        """The metric's name, which is "reward" unless `metric_for_best_model` is set."""
        return self.metric_for_best_model or "reward"

    @property
    def prefers_greater(self) -> bool:
        """Whether a greater value is better. As in transformers, it is by default, except for a loss."""
        return not self.metric.endswith("loss") if self.greater_is_better is None else self.greater_is_better

    def is_better(self, value: float, other: float) -> bool:
        """Return whether `value` is strictly better than `other`, in the direction that the rule prefers."""
        return value > other if self.prefers_greater else value < other

    def explain_missing_metric(self, metrics: Collection[str]) -> str | None:
        """Return an error message if the rule's metric is not among `metrics`, and None if it is."""
        if self.metric in metrics:
            return None
        return (
            f"metric_for_best_model is '{self.metric}', which the held-out sets do not give."
            f"{did_you_mean(self.metric, metrics)} They give: {', '.join(metrics)}."
        )

    def warn_if_start_is_better(self, summaries: Sequence[Summary], best: BestStep) -> None:
        """Warn if the starting model, at step 0, scored better than the best checkpoint."""
        at_start = self.values_by_step(summaries).get(0)
        if at_start is not None and self.is_better(at_start, best.value):
            warn(f"the starting model's held-out {self.metric}, {at_start:.4g}, is better than any checkpoint's.")

    def values_by_step(self, summaries: Sequence[Summary]) -> dict[int, float]:
        """Return the metric at each step that was scored on the same held-out sets as the newest step."""
        by_step: dict[int, list[Summary]] = defaultdict(list)
        for summary in summaries:
            if not re.search(r"-earlier-\d+$", summary["name"]):  # `rename_outdated_evals` gives such names.
                by_step[summary["step"]].append(summary)
        names = {summary["name"] for summary in by_step[max(by_step)]} if by_step else set()
        values = {}
        for step, of_step in sorted(by_step.items()):
            comparable = [summary for summary in of_step if summary["name"] in names]
            metrics = held_out_metrics(comparable)
            if len(comparable) == len(names) and self.metric in metrics:
                values[step] = metrics[self.metric]
        return values

    def find(self, summaries: Sequence[Summary], candidates: Collection[int] | None = None) -> BestStep | None:
        """Return the step with the best value of the metric, or None if no step has a value. The earliest wins a tie.

        Only the steps in `candidates` count, if that is given. Step 0 never counts, because it has no checkpoint.
        """
        best = None
        for step, value in self.values_by_step(summaries).items():
            is_candidate = step > 0 and (candidates is None or step in candidates)
            if is_candidate and (best is None or self.is_better(value, best.value)):
                best = BestStep(step, value)
        return best
