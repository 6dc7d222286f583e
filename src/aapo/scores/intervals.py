"""Scores with 95% confidence intervals.

The unit of observation is the problem: more samples of the same 30 problems do not make them 300.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist, fmean, pvariance, stdev

_Z = NormalDist().inv_cdf(0.975)


@dataclass(frozen=True)
class Score:
    """An estimate and the two ends of its interval."""

    value: float
    low: float
    high: float

    def __format__(self, style: str) -> str:
        """Format as "33.3% (19.2 to 51.2)" for `%`, as signed percentage points for `+`, and otherwise as floats."""
        if style == "%":
            return f"{self.value:.1%} ({100 * self.low:.1f} to {100 * self.high:.1f})"
        if style == "+":
            return f"{100 * self.value:+.1f} ({100 * self.low:+.1f} to {100 * self.high:+.1f})"
        return f"{self.value:{style}} ({self.low:{style}} to {self.high:{style}})"


def proportion(values: Sequence[float], samples: int = 1) -> Score:
    """Return the mean of per-problem scores between 0 and 1, with Wilson's interval.

    Fractional scores vary less than 0s and 1s would, and so count as a larger number of trials (Kish's effective
    size), up to the number of `samples` that were drawn for each problem.
    """
    p, variance = fmean(values), pvariance(values)
    trials_per_problem = min(p * (1 - p) / variance, samples) if variance else 1
    trials = len(values) * trials_per_problem
    centre = (p + _Z**2 / (2 * trials)) / (1 + _Z**2 / trials)
    half_width = _Z * math.sqrt(p * (1 - p) / trials + _Z**2 / (4 * trials**2)) / (1 + _Z**2 / trials)
    return Score(p, min(p, max(0.0, centre - half_width)), max(p, min(1.0, centre + half_width)))


def mean(values: Sequence[float], comparisons: int = 1) -> Score:
    """Return the mean with Student's t interval, widened by Bonferroni's correction for several `comparisons`.

    For a single value, the interval has no width.
    """
    from scipy.stats import t

    centre, count = fmean(values), len(values)
    half_width = 0.0
    if count > 1:
        half_width = float(t.ppf(1 - 0.025 / comparisons, count - 1)) * stdev(values) / math.sqrt(count)
    return Score(centre, centre - half_width, centre + half_width)


def paired_difference(first: Sequence[float], second: Sequence[float]) -> Score:
    """Return the mean of `first` minus `second` over the same problems, with Agresti and Min's interval.

    The scores must be between 0 and 1. That interval adds half a win, half a loss and a tie to the data, so its width
    is never zero.
    """
    gaps = [a - b for a, b in zip(first, second, strict=True)]
    count = len(gaps) + 2
    centre = sum(gaps) / count
    half_width = _Z * math.sqrt(((sum(gap**2 for gap in gaps) + 1) / count - centre**2) / count)
    value = fmean(gaps)
    return Score(value, min(value, max(-1.0, centre - half_width)), max(value, min(1.0, centre + half_width)))


def unpaired_difference(first: Score, second: Score) -> Score:
    """Return `first` minus `second` for independent scores, adding their intervals in quadrature as Newcombe does."""
    gap = first.value - second.value
    below = math.hypot(first.value - first.low, second.high - second.value)
    above = math.hypot(first.high - first.value, second.value - second.low)
    return Score(gap, gap - below, gap + above)


def mean_of_scores(scores: Sequence[Score]) -> Score:
    """Return the unweighted mean of independent scores, adding their intervals in quadrature."""
    centre = fmean(score.value for score in scores)
    below = math.hypot(*(score.value - score.low for score in scores)) / len(scores)
    above = math.hypot(*(score.high - score.value for score in scores)) / len(scores)
    return Score(centre, centre - below, centre + above)


def mean_over_seeds(scores: Sequence[Score], is_share: bool = False) -> Score:
    """Return the mean score of several runs on the same problems.

    Its interval is the runs' mean interval, widened by the variation between the runs. With `is_share`, that interval
    is clipped to lie between 0 and 1.
    """
    if len(scores) == 1:
        return scores[0]
    between_runs = mean([score.value for score in scores])
    centre = between_runs.value
    half_width = between_runs.high - centre
    low = centre - math.hypot(half_width, fmean(score.value - score.low for score in scores))
    high = centre + math.hypot(half_width, fmean(score.high - score.value for score in scores))
    return Score(centre, max(0.0, low), min(1.0, high)) if is_share else Score(centre, low, high)
