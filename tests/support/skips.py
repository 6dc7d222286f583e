"""`--strict-skips`, which CI uses: a test that skips then fails, unless it is marked as needing special hardware."""

import pytest


def pytest_addoption(parser):
    parser.addoption("--strict-skips", action="store_true", help="fail each skipped test that is not marked hardware")


def _fail(report):
    _, _, reason = report.longrepr
    report.outcome, report.longrepr = "failed", f"With --strict-skips, this may not be skipped. {reason}"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    is_strict = item.config.getoption("--strict-skips") and not item.get_closest_marker("hardware")
    if is_strict and report.skipped and not hasattr(report, "wasxfail"):
        _fail(report)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """A whole file can be skipped while it is imported."""
    report = yield
    if collector.config.getoption("--strict-skips") and report.skipped:
        _fail(report)
    return report
