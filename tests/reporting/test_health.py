"""The warnings that a run's metrics and held-out scores call for."""

import pytest

from aapo.reporting.health import report_warnings
from aapo.reporting.runs import Run


@pytest.mark.parametrize(
    ("late", "words"),
    [
        ({}, None),
        ({"zero_advantage": 1}, "no gradient"),
        ({"truncated": 0.8}, "cut off"),
        ({"entropy": 0.05}, "collapsing"),
        ({"grader_timeouts": 1}, "timed out on 10"),
    ],
)
def test_each_sign_of_trouble_gets_one_warning(late, words, tmp_path):
    healthy = {"zero_advantage": 0.3, "truncated": 0.1, "entropy": 1.0, "grader_timeouts": 0}
    warnings = report_warnings(Run(tmp_path, {}, [healthy] * 10 + [{**healthy, **late}] * 10, []))
    assert [words in text for text in warnings.values()] == ([True] if words else [])


@pytest.mark.parametrize(("last", "has_fallen"), [(0.1, True), (0.25, False), (0.5, False)])
def test_a_fall_in_accuracy_gets_a_warning_only_if_it_exceeds_the_intervals(last, has_fallen, tmp_path):
    evals = [{"name": "sums", "pass@1": {"value": x, "low": x - 0.05, "high": x + 0.05}} for x in (0.3, last)]
    warnings = report_warnings(Run(tmp_path, {}, [], evals))
    assert ["fell: on sums" in text for text in warnings.values()] == ([True] if has_fallen else [])
