"""A model's plain hidden states are kept between jobs, and never decide a self-test by themselves."""

import json

import pytest
from support import runs

from aapo.models.probe import fast_path


@pytest.fixture
def plain_runs(monkeypatch):
    """A list that grows each time that a model's baseline is measured."""
    models, measure = [], fast_path.measure_baseline
    monkeypatch.setattr(fast_path, "measure_baseline", lambda model: models.append(model) or measure(model))
    return models


def test_a_second_run_equals_the_first_and_measures_no_baseline(train, plain_runs):
    runs.assert_same_run(train("first"), train("second"))
    assert len(plain_runs) == 1


@pytest.mark.parametrize("damage", ["other values", "another shape", "cut short"])
def test_a_wrong_entry_is_replaced_without_a_word(damage, train, plain_runs, tmp_path, capsys):
    train("first")
    (path,) = (tmp_path / "cache/baselines").iterdir()
    right = path.read_text()
    hidden = json.loads(right)["hidden"]
    wrong = {"format_version": 1, "hidden": hidden[::-1] if damage == "other values" else [[1.0]]}
    path.write_text(right[:50] if damage == "cut short" else json.dumps(wrong))
    train("second")
    assert len(plain_runs) == 2 and path.read_text() == right and "plain path" not in capsys.readouterr().err


def test_packing_that_has_gone_wrong_is_caught_although_it_passed_before(train, monkeypatch, capsys):
    train("first")
    run_backbone = fast_path.run_backbone
    monkeypatch.setattr(fast_path, "run_backbone", lambda *arguments: 1.1 * run_backbone(*arguments))
    train("second")
    assert "takes the plain path" in capsys.readouterr().err
