"""`aapo compare`: its arms, its runs and its results."""

import json
import shutil
import statistics

import pytest
from scipy.stats import ttest_1samp, ttest_rel
from support import runs

from aapo.comparing.grids import make_arms
from aapo.config.comparison import CompareSettings
from aapo.training.loop import TrainingLoop

pytestmark = pytest.mark.end_to_end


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


@pytest.mark.slow
def test_without_an_accuracy_the_table_compares_the_reward_and_its_parts(command, small, problems, tmp_path):
    rewards = [f"{runs.REWARDS}:digits", f"{runs.REWARDS}:sparse"]
    settings = {"eval_dataset": problems, "reward_funcs": rewards, "reward_weights": [10, 1], "learning_rate": 0.02}
    recipe = runs.write_recipe(tmp_path / "r.yaml", small | settings)
    code, printed, _ = command("compare", recipe, "--algorithms", "gpg,aapo", "--seeds", "0,1")
    tables = printed.partition("problems, for each run's final model")[2]
    assert code == 0 and "pass@" not in tables and "rewards/sparse" in tables

    def mean_reward(arm, seed, step, part=None):
        samples = runs.rows(tmp_path / f"runs/compare-r/{arm}/seed-{seed}/evals/step-{step:06d}-problems.jsonl")
        return statistics.mean(row["rewards"][part] if part else row["reward"] for row in samples)

    result = json.loads((tmp_path / "runs/compare-r/results.json").read_text())["arms"]["aapo"]
    for measure, part in [("reward", None), ("rewards/digits", "digits")]:
        ours, theirs, start = (
            [mean_reward(arm, seed, step, part) for seed in (0, 1)]
            for arm, step in [("aapo", 1), ("gpg", 1), ("aapo", 0)]
        )
        low, high = ttest_rel(ours, theirs).confidence_interval()
        assert f"({low:+.3f} to {high:+.3f})" in tables and low < high
        change = result["from_start"]["problems"][measure]["value"]
        assert change == pytest.approx(statistics.mean(ours) - statistics.mean(start)) and f"{change:+.3f} (" in tables
        score, between_seeds = result["held_out"]["problems"][measure], ttest_1samp(ours, 0).confidence_interval()
        assert score["value"] == pytest.approx(statistics.mean(ours))
        assert score["low"] < between_seeds.low and score["high"] > between_seeds.high
    assert result["held_out"]["problems"]["difference"] == result["from_control"]["problems"]["reward"]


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
