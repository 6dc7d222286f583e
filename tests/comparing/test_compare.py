"""`aapo compare`: its arms, its runs and its results."""

import json
import shutil
import statistics

import pytest
from scipy.stats import ttest_rel
from support import runs

from aapo.comparing.grids import make_arms
from aapo.config.comparison import CompareSettings
from aapo.training.loop import TrainingLoop


@pytest.fixture
def recipe(small, problems, tmp_path):
    settings = {"eval_dataset": problems, "num_generations_eval": 8, "prompts_per_step": 10, "reward_funcs": "accuracy"}
    return runs.write_recipe(tmp_path / "r.yaml", {**small, **settings})


def test_a_grid_runs_once_shares_the_cache_and_reports(command, recipe, tmp_path, monkeypatch):
    arguments = ["compare", recipe, "--algorithms", "grpo,aapo", "--seeds", "0,1,2"]
    code, printed, _ = command(*arguments)
    root = tmp_path / "runs/compare-r"
    assert code == 0 and "pass@8" in printed and (root / "report.html").exists()
    assert len(list(tmp_path.glob("cache/reference/*/*"))) == 10

    results = json.loads((root / "results.json").read_text())["arms"]
    aapo_scores, grpo_scores = (
        [runs.rows(root / f"{arm}/seed-{seed}/evals.jsonl")[-1]["pass@1"]["value"] for seed in range(3)]
        for arm in ("aapo", "grpo")
    )
    scores = results["aapo"]["held_out"]["problems"]
    assert scores["pass@1"]["value"] == pytest.approx(statistics.mean(aapo_scores))
    assert (scores["difference"]["low"], scores["difference"]["high"]) == pytest.approx(
        ttest_rel(aapo_scores, grpo_scores).confidence_interval()
    )

    started, run = [], TrainingLoop.run
    monkeypatch.setattr(TrainingLoop, "run", lambda self: started.append(self.settings.seed) or run(self))
    shutil.rmtree(root / "aapo/seed-1")
    assert command(*arguments)[0] == 0 and started == [1]
    assert json.loads((root / "results.json").read_text())["arms"]["aapo"]["held_out"] == results["aapo"]["held_out"]
    assert "temperature (1.0 -> 0.5)" in command(*arguments, "--temperature", "0.5")[2]


def test_arms_are_every_combination(tmp_path):
    arms = make_arms(CompareSettings(grid="margin-clip", vary=["learning-rate=1e-6, 1e-5"]))
    assert len(arms) == 4 and arms["unclipped learning_rate=1e-5"] == {"margin_clip": False, "learning_rate": "1e-5"}
    (tmp_path / "grid.yaml").write_text("plain:\nfew: {margin: expected, num_reference_generations: 2}\n")
    assert make_arms(CompareSettings(grid="grid.yaml"))["few"]["num_reference_generations"] == 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "nothing to compare"),
        ("--algorithms aapo,grp", "'grpo'?"),
        ("--grid groupsize", "'group-size'?"),
        ("--vary temperature=1,0", "greater than 0"),
    ],
)
def test_the_settings_of_every_run_are_checked_before_any_trains(flags, message, command, recipe, tmp_path):
    assert message in command("compare", recipe, *flags.split())[2]
    assert not (tmp_path / "runs").exists()
