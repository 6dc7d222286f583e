from hypothesis import given
from hypothesis import strategies as st

from aapo.grading.compare.numbers import compare_without_algebra
from aapo.grading.pool import shared_pool

decimals = st.decimals(-2, 2, places=7).map(lambda number: f"{number:f}")


@given(decimals, st.sampled_from([0, 1e-7, 4e-7, 6e-7, 1e-3]))
def test_comparing_decimals_without_algebra_agrees_with_the_workers(gold, offset):
    answer = f"{float(gold) + offset:.8f}"
    assert compare_without_algebra(gold, answer) == shared_pool().map([(gold, answer)], 5)[0]
