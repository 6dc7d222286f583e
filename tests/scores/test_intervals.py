"""Confidence intervals, against scipy and against simulation."""

import numpy
import pytest
from scipy.stats import binomtest, ttest_1samp

from aapo.scores import intervals


@pytest.mark.parametrize("correct", [0, 1, 10, 30])
def test_the_interval_of_a_share_is_wilsons(correct):
    score = intervals.proportion([1.0] * correct + [0.0] * (30 - correct))
    assert (score.low, score.high) == pytest.approx(binomtest(correct, 30).proportion_ci(method="wilson"))


def test_the_interval_of_a_mean_is_students():
    score = intervals.mean([3, 9, 4, 12])
    assert (score.low, score.high) == pytest.approx(ttest_1samp([3, 9, 4, 12], 0).confidence_interval())


@pytest.mark.parametrize("samples", [1, 16])
def test_intervals_cover_the_truth_about_95_times_in_100(samples):
    generator = numpy.random.default_rng(0)
    covered = []
    for _ in range(600):
        chances = generator.beta(0.4, 0.8, 30)  # Their mean is 1/3.
        stronger = generator.binomial(samples, chances) / samples
        weaker = generator.binomial(samples, chances * 0.7) / samples
        accuracy = intervals.proportion(stronger.tolist(), samples)
        coin_flips = intervals.proportion(generator.binomial(1, 0.5, 200).astype(float).tolist(), samples)
        scores_and_truths = [
            (accuracy, 1 / 3),
            (intervals.paired_difference(stronger, weaker), 0.1),
            (intervals.mean_of_scores([accuracy, coin_flips]), 5 / 12),
        ]
        covered.append([score.low <= truth <= score.high for score, truth in scores_and_truths])
    of_accuracy, of_difference, of_average = numpy.mean(covered, 0)
    assert 0.92 < of_accuracy < 0.98 and 0.92 < of_average < 0.98 and of_difference > 0.92
