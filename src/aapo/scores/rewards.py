"""Mean rewards with confidence intervals, and their paired differences between two models.

Each is computed for the total, "reward", and for each part, "rewards/NAME". A sample is a stored row, and a group is
the samples of one problem. A sample whose reward is None is left out.
"""

from collections.abc import Sequence
from dataclasses import asdict
from statistics import fmean
from typing import Any

from aapo.scores import intervals
from aapo.scores.sampled import Samples, is_graded, pass_at_k_by_problem


def reward_scores(groups: Sequence[Samples]) -> dict[str, intervals.Score]:
    """Return the mean of each reward that applied, with an interval over the problems."""
    scores = {}
    for name in _reward_names(groups):
        values = [of_problem for of_problem in _values_by_problem(groups, name) if of_problem]
        if values and _are_binary(values):  # Student's interval has no width when all are 0 or all are 1.
            scores[name] = intervals.proportion(list(map(fmean, values)), min(map(len, values)))
        elif values:
            scores[name] = intervals.mean(list(map(fmean, values)))
    return scores


def reward_differences(groups: Sequence[Samples], baseline: Sequence[Samples]) -> dict[str, intervals.Score]:
    """Return each reward's mean in `groups` minus that in `baseline`, over the problems where both have it."""
    differences = {}
    for name in _reward_names(groups):
        both = zip(_values_by_problem(groups, name), _values_by_problem(baseline, name), strict=True)
        pairs = [(ours, theirs) for ours, theirs in both if ours and theirs]
        if not pairs:
            continue
        ours, theirs = ([fmean(values) for values in side] for side in zip(*pairs, strict=True))
        if _are_binary([values for pair in pairs for values in pair]):
            differences[name] = intervals.paired_difference(ours, theirs)
        else:
            differences[name] = intervals.mean([one - other for one, other in zip(ours, theirs, strict=True)])
    return differences


def differences_from_start(groups: Sequence[Samples], at_start: Sequence[Samples]) -> dict[str, dict[str, float]]:
    """Return the paired change in each reward, and in any pass@1, from `at_start` to `groups`, for evals.jsonl."""
    differences = reward_differences(groups, at_start)
    if is_graded(groups) and is_graded(at_start):
        rates = pass_at_k_by_problem(groups, 1), pass_at_k_by_problem(at_start, 1)
        differences["pass@1"] = intervals.paired_difference(*rates)
    return {name: asdict(score) for name, score in differences.items()}


def _reward_names(groups: Sequence[Samples]) -> list[str]:
    """Return "reward" and each "rewards/NAME" that any sample has, in order of first appearance."""
    return list(dict.fromkeys(name for group in groups for sample in group for name in _rewards_of(sample)))


def _rewards_of(sample: dict[str, Any]) -> dict[str, float | None]:
    """Return the sample's total under "reward", and each part under "rewards/NAME"."""
    parts = {f"rewards/{name}": value for name, value in sample.get("rewards", {}).items()}
    return {"reward": sample.get("reward"), **parts}


def _values_by_problem(groups: Sequence[Samples], name: str) -> list[list[float]]:
    """Return the values of the named reward, in a list for each problem, without those that are None."""
    with_gaps = [[_rewards_of(sample).get(name) for sample in group] for group in groups]
    return [[value for value in values if value is not None] for values in with_gaps]


def _are_binary(values_by_problem: Sequence[Sequence[float]]) -> bool:
    return all(value in (0, 1) for values in values_by_problem for value in values)
