"""Which changes to a job are allowed when it resumes."""

import json
import sys

import pytest
from support import runs, tiny

import aapo
from aapo.config.recipes import read_recipe

REWARD = """
import re

PATTERN = re.compile("a+")

def reward(completions, **_):
    return [len(PATTERN.findall(text)) + 0.5 for text in completions]
"""


@pytest.fixture
def small(small):
    return {**small, "max_completion_length": 4}


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write the reward's file with one edit, and return the reward's name."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def write(old="", new="", folder="first"):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "mine.py").write_text(REWARD.replace(old, new))
        return f"{tmp_path / folder / 'mine.py'}:reward"

    return write


def test_changed_settings_are_named_and_only_harmless_ones_allowed(train, problems, tmp_path, capsys):
    model = tiny.make_model(tmp_path / "model")
    train(model=model)
    with pytest.raises(aapo.AapoError, match=r"seed \(42 -> 1\); temperature \(1.0 -> 0.5\)"):
        train(model=model, temperature=0.5, seed=1)
    train(model=model, max_steps=2, micro_batch_tokens=50)
    assert "max_steps (1 -> 2)" in capsys.readouterr().err
    with pytest.raises(aapo.AapoError, match="already at step 2"):
        train(model=model)
    problems.write_text(problems.read_text().replace("what", "which"))
    tiny.make_model(model, seed=5)
    with pytest.raises(aapo.AapoError, match="the content of model; the content of dataset"):
        train(model=model, max_steps=3)


def test_an_edited_reward_stops_a_run_until_the_change_is_allowed(train, write, capsys):
    run = train(reward_funcs=write())
    train(reward_funcs=write(folder="moved"), max_steps=2)
    before = (run / "run.json").read_text()
    for steps in (2, 3):  # The run is finished at 2 steps, but not at 3.
        with pytest.raises(aapo.AapoError, match=r"the reward function 'reward' \(in PATTERN.*--allow-changes"):
            train(reward_funcs=write("a+", "b+"), max_steps=steps)
    assert (run / "run.json").read_text() == before
    train(reward_funcs=write("a+", "b+"), max_steps=3, allow_changes=True)
    assert "Changed: max_steps (2 -> 3); the reward function" in capsys.readouterr().err
    train(reward_funcs=write("a+", "b+"), max_steps=4)
    assert [one["after_step"] for one in json.loads((run / "run.json").read_text())["allowed_changes"]] == [2]
    with pytest.raises(aapo.AapoError, match="temperature"):
        train(reward_funcs=write("a+", "b+"), max_steps=5, temperature=0.5, allow_changes=True)


def test_a_reward_that_raised_can_be_fixed_and_the_run_resumed(train, tmp_path):
    text = "def f(completions, trainer_state):\n    return [1 / (1 - trainer_state.global_step)] * len(completions)\n"
    (tmp_path / "r.py").write_text(text)
    with pytest.raises(aapo.AapoError, match=r"ZeroDivisionError.*--allow-changes"):
        train(reward_funcs="r.py:f", max_steps=2)
    (tmp_path / "r.py").write_text(text.replace("1 -", "1 +"))
    run = train(reward_funcs="r.py:f", max_steps=2, allow_changes=True)
    assert len(runs.metrics(run)) == 2 and read_recipe(run / "config.yaml")["allow_changes"] is False


def test_only_a_column_that_a_reward_reads_stops_a_run(train):
    def start(index, url):
        rows = [{"question": "q", "index": index, "url": url}]
        return train(dataset=rows, reward_funcs=f"{runs.REWARDS}:first_row_only")

    start(0, "a")
    start(0, "b")
    with pytest.raises(aapo.AapoError, match="Changed: the column 'index', which a reward reads"):
        start(1, "b")


def test_a_finished_comparison_is_refused_after_its_reward_is_edited(command, small, problems, write, tmp_path):
    recipe = runs.write_recipe(tmp_path / "r.yaml", {**small, "reward_funcs": write(), "eval_dataset": problems})
    arguments = ["compare", recipe, "--algorithms", "grpo", "--seeds", "0"]
    assert command(*arguments)[0] == 0
    write("+ 0.5", "+ 0.7")
    code, printed, error = command(*arguments)
    assert (code, printed) == (1, "") and "the reward function 'reward'" in error
    code, _, notices = command(*arguments, "--allow-changes")
    assert code == 0 and "learnt nothing from the change" in notices
