"""pass@k and the majority vote."""

import statistics
from itertools import combinations

import pytest

from aapo.grading.grader import Grader
from aapo.scores.sampled import majority_vote, pass_at_k


@pytest.mark.parametrize("correct", range(7))
def test_pass_at_k_is_the_mean_over_all_subsets(correct):
    for k in range(1, 7):
        subsets = combinations([True] * correct + [False] * (6 - correct), k)
        assert pass_at_k(6, correct, k) == pytest.approx(statistics.mean(map(any, subsets)))


@pytest.mark.parametrize(
    ("answers", "expected"),
    [(["7", "7", "1", "2"], 1), (["7", "7", "0.5", "1/2", "\\frac12"], 0), (["7", "1", "", ""], 0.5), (["", ""], 0)],
)
def test_equivalent_answers_vote_together(answers, expected):
    assert majority_vote([{"extracted": answer, "correct": answer == "7"} for answer in answers], Grader()) == expected
