import runpy
import sys
from pathlib import Path

import pytest
from support import runs

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_a_custom_reward(model_folder, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["custom_reward.py", str(model_folder())])
    runpy.run_path(str(EXAMPLES / "custom_reward.py"), run_name="__main__")
    for row in runs.rollouts(tmp_path / "runs/word-count", 10):
        wanted = int(row["question"].split()[-2])
        assert row["reward"] == pytest.approx(1 / (1 + abs(len(row["completion"].split()) - wanted)))


def test_our_advantage_in_another_loop(capsys):
    runpy.run_path(str(EXAMPLES / "own_loop.py"))
    rewards = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert rewards[0] < 0.35 and rewards[-1] > 0.9
