"""The study of docs/appendix/study.md, which is run on the testbed."""

import csv
import importlib
import re
from pathlib import Path

import pytest
import torch
from scipy.stats import ttest_rel

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "benchmarks/study.csv"


@pytest.fixture(scope="module")
def study():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "benchmarks")
        yield importlib.import_module("study")


@pytest.fixture(scope="module")
def tables(study):
    return study.tables(study.Results(RESULTS))


def test_a_claims_interval_is_the_paired_t_tests_at_bonferronis_level(tables):
    def scores(arm):
        rows = csv.DictReader(RESULTS.read_text().splitlines())
        own = [row for row in rows if (row["phase"], row["regime"], row["arm"]) == ("main", "hard", arm)]
        return [100 * float(row["pass@1"]) for row in sorted(own, key=lambda row: float(row["seed"]))]

    # The claim has two pairs of arms in each of three regimes.
    low, high = ttest_rel(scores("aapo"), scores("gpg")).confidence_interval(1 - 0.05 / 6)
    (line,) = (one for one in tables.splitlines() if "Higher accuracy" in one and "aapo - gpg" in one)
    assert f"({low:+.1f} to {high:+.1f})" in line.split("|")[4]


def test_tuning_moves_towards_the_best_rate_until_it_has_both_neighbours(study, tmp_path):
    results = study.Results(tmp_path / "study.csv")
    while untried := study.untried_rates(results, "chain", "sft"):
        rate, seed = untried[0]  # Taking one run at a time is what stopping after each would do.
        row = {"phase": "tuning", "regime": "chain", "arm": "sft", "rate": rate, "seed": seed}
        results.add([row | {"pass@1": -abs(rate - 1.6e-3)}])
    assert results.tuned_rate("chain", "sft") == 1.6e-3
    assert sorted(row["rate"] for row in results.rows) == sorted([2e-4, 4e-4, 8e-4, 1.6e-3, 3.2e-3] * 2)


def test_saving_again_changes_no_line(study, tmp_path):
    path = tmp_path / "study.csv"
    row = {"phase": "main", "arm": "aapo", "model": "12345678", "seed": 4, "rate": 5e-5, "pass@1": 1 / 3}
    study.Results(path).add([{**row, "compute": 1234567.5}])
    first = path.read_text()
    study.Results(path).add([row])
    assert path.read_text().startswith(first) and "12345678,4,5e-05,0.33333," in first


def test_every_interval_in_the_findings_comes_from_the_runs(tables):
    interval = re.compile(r"\**[+-][\d.]+ \([+-][\d.]+ to [+-][\d.]+\)\**")
    pages = (ROOT / "docs" / name for name in ("explanation/findings.md", "appendix/study.md"))
    quoted = {one for page in pages for one in interval.findall(page.read_text())}
    assert quoted and not quoted - set(interval.findall(tables))


def test_widened_products_equal_torchs_own(study):
    def results():
        generator = torch.Generator().manual_seed(0)
        x, weight, bias = (
            torch.randn(shape, generator=generator).bfloat16().requires_grad_() for shape in ((2, 5, 16), (8, 16), (8,))
        )
        y = torch.nn.functional.linear(x, weight, bias)
        return y, *torch.autograd.grad((y @ y.mT).sum(), (x, weight, bias))

    plain = results()
    library = importlib.import_module("wide_products").widen_products()
    try:
        torch.testing.assert_close(results(), plain)
    finally:
        library._destroy()
