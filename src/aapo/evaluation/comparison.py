"""Comparing two models' samples of one benchmark, problem by problem."""

from collections.abc import Sequence
from dataclasses import asdict
from statistics import fmean
from typing import Any

from aapo.evaluation.rewards import summarise_rewards
from aapo.scores import intervals
from aapo.scores.rewards import reward_differences
from aapo.scores.sampled import Samples, is_graded, pass_at_k_by_problem


def compare_samples(groups: Sequence[Samples], baseline: Sequence[Samples], with_rewards: bool) -> dict[str, Any]:
    """Return the baseline's scores on one benchmark, and the paired differences of `groups` minus the baseline.

    "better" and "worse" list the indices of the problems on which `groups` did better or worse. They and "difference"
    are about pass@1 if both sides have it, and otherwise about the total reward. `with_rewards` says that both sides
    were scored with the same rewards, which are compared only then.
    """
    scores: dict[str, Any] = {}
    differences = reward_differences(groups, baseline) if with_rewards else {}
    if is_graded(groups) and is_graded(baseline):
        rates, baseline_rates = pass_at_k_by_problem(groups, 1), pass_at_k_by_problem(baseline, 1)
        scores["pass@1"] = asdict(intervals.proportion(baseline_rates, len(baseline[0])))
        differences["pass@1"] = intervals.paired_difference(rates, baseline_rates)
        gaps = [ours - theirs for ours, theirs in zip(rates, baseline_rates, strict=True)]
    else:
        gaps = list(map(_reward_gap, groups, baseline))
    main = differences.get("pass@1") or differences.get("reward")
    scores["difference"] = asdict(main) if main else None
    scores["better"] = [index for index, gap in enumerate(gaps) if gap > 0]
    scores["worse"] = [index for index, gap in enumerate(gaps) if gap < 0]
    if with_rewards:
        scores |= summarise_rewards(baseline)
        scores["differences"] = {name: asdict(score) for name, score in differences.items()}
    return scores


def _reward_gap(samples: Samples, baseline: Samples) -> float:
    """Return one problem's mean reward in `samples` minus that in `baseline`, or 0 if either side has no reward."""
    ours, theirs = ([row["reward"] for row in side if row["reward"] is not None] for side in (samples, baseline))
    return fmean(ours) - fmean(theirs) if ours and theirs else 0.0
