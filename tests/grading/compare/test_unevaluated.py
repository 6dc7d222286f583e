"""Arithmetic that is left undone is no answer."""

import pytest

import aapo


@pytest.mark.parametrize(
    "completion",
    ["43 + 32", "The answer is 32+43.", r"\boxed{(43 + 32)}", "43 + 32 = 43 + 32", r"$x = 5 \times 15$", "100 - 25"],
)
def test_repeating_a_sum_does_not_answer_it(completion):
    assert not aapo.grade(completion, "75")


@pytest.mark.parametrize(
    ("completion", "gold"),
    [("43 + 32 = 75", "75"), ("150/2", "75"), (r"7.5 \times 10^1", "75"), ("2^{10} - 1", "1023"), ("4 + 3", "3 + 4")],
)
def test_other_unsimplified_forms_still_count(completion, gold):
    assert aapo.grade(completion, gold)
