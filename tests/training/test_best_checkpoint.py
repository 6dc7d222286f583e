"""Held-out rewards, and the checkpoint that they choose."""

import json

import pytest
import torch
from scipy import stats
from support import processes, rewards, runs
from transformers import EarlyStoppingCallback

import aapo

pytestmark = pytest.mark.end_to_end

HELD_OUT = [{"question": f"held out {number}"} for number in range(4)]
CURVE = [0.0, 1.0, 5.0, 2.0, 5.0, -1.0, 3.0]


def scripted(prompts, completions, trainer_state):
    """Reward digits in training. A held-out problem gets the curve's value at the step that was just taken."""
    if "held out" in prompts[0]:
        return [CURVE[trainer_state.global_step]] * len(prompts)
    return rewards.digits(completions)


JOB = {"reward_funcs": [f"{__file__}:scripted"], "eval_dataset": HELD_OUT, "eval_steps": 1, "save_total_limit": 1}


def saved_steps(run):
    return sorted(int(path.name[5:]) for path in run.glob("checkpoints/step-*"))


def assert_final_is_of_step(run, step, train):
    shorter = train(f"{step}-steps", max_steps=step)
    torch.testing.assert_close(runs.weights(run / "final"), runs.weights(shorter / "final"), rtol=0, atol=0)


def test_each_held_out_reward_has_the_t_interval_and_the_paired_difference_of_its_samples(train):
    job = {"eval_dataset": HELD_OUT, "num_generations_eval": 3, "eval_temperature": 1.0, "learning_rate": 0.03}
    run = train(**job, reward_funcs=[rewards.digits, rewards.sparse], reward_weights=[1, 2])
    before, after = (runs.rows(run / f"evals/step-00000{step}-data.jsonl") for step in (0, 1))
    first, last = runs.rows(run / "evals.jsonl")
    assert "differences" not in first
    for name, read in [("reward", lambda row: row["reward"]), ("rewards/digits", lambda row: row["rewards"]["digits"])]:
        start, end = (
            torch.tensor(list(map(read, rows)), dtype=torch.float64).view(4, 3).mean(1).numpy()
            for rows in (before, after)
        )
        low, high = stats.ttest_1samp(end, 0).confidence_interval()
        assert last["intervals"][name] == pytest.approx({"value": end.mean(), "low": low, "high": high})
        low, high = stats.ttest_rel(end, start).confidence_interval()
        assert last["differences"][name] == pytest.approx({"value": (end - start).mean(), "low": low, "high": high})
        assert last[name] == pytest.approx(end.mean())


def test_a_reward_that_is_always_0_has_wilsons_interval(train):
    run = train(eval_dataset=HELD_OUT, reward_funcs=[lambda completions: [0] * len(completions)])
    expected = stats.binomtest(0, 4).proportion_ci(method="wilson")
    assert runs.rows(run / "evals.jsonl")[0]["intervals"]["reward"]["high"] == pytest.approx(expected.high)


@pytest.mark.parametrize(
    ("settings", "best"),
    [({}, 2), ({"metric_for_best_model": "eval_rewards/scripted/mean", "greater_is_better": False}, 5)],
)
def test_the_best_checkpoint_is_kept_and_becomes_the_final_model(settings, best, train):
    run = train(**JOB, **settings, max_steps=6, load_best_model_at_end=True)
    assert saved_steps(run) == [best, 6] and json.loads((run / "run.json").read_text())["best_step"] == best
    assert_final_is_of_step(run, best, train)


def test_the_best_checkpoint_outlives_a_resume_which_goes_on_from_the_last(train):
    train(**JOB, max_steps=3, save_steps=1, load_best_model_at_end=True)
    run = train(**JOB, max_steps=5, save_steps=1, metric_for_best_model="data_reward")
    assert saved_steps(run) == [2, 5] and "best_step" not in json.loads((run / "run.json").read_text())
    assert_final_is_of_step(run, 5, train)


def test_early_stopping_stops_after_its_patience(train):
    run = train(**JOB, max_steps=6, load_best_model_at_end=True, callbacks=[EarlyStoppingCallback(2)])
    assert len(runs.metrics(run)) == 4 and saved_steps(run) == [2, 4]
    assert_final_is_of_step(run, 2, train)


def test_with_several_sets_the_metric_is_their_mean_and_a_better_start_is_pointed_out(train, capsys):
    def by_set(prompts, trainer_state):
        curve = {"a": [9, 4, 1], "b": [9, 0, 5]}.get(prompts[0], [0, 0, 0])
        return [curve[trainer_state.global_step]] * len(prompts)

    sets = {name: [{"question": name}] for name in "ab"}
    job = {**JOB, "reward_funcs": [by_set], "eval_dataset": sets, "max_steps": 2, "load_best_model_at_end": True}
    train(**job)
    printed = "".join(capsys.readouterr())
    assert "step 2, with a held-out reward of 3" in printed and "starting model's held-out reward, 9" in printed
    train("first", **job, metric_for_best_model="a_reward")
    assert "step 1, with a held-out a_reward of 4" in capsys.readouterr().out


@pytest.mark.slow
def test_sharded_ranks_export_the_best_checkpoint(small, train, tmp_path):
    job = {**small, **JOB, "max_steps": 3, "load_best_model_at_end": True, "fsdp": True, "output_dir": tmp_path / "run"}
    assert processes.finish(processes.start(job, ranks=2)) == [0, 0]
    shorter = {**small, **JOB, "max_steps": 2, "fsdp": True, "output_dir": tmp_path / "shorter"}
    assert processes.finish(processes.start(shorter, ranks=2)) == [0, 0]
    torch.testing.assert_close(
        *(runs.weights(tmp_path / name / "final") for name in ("run", "shorter")), rtol=0, atol=0
    )


def test_a_metric_that_cannot_choose_is_refused_before_training(train, tmp_path):
    with pytest.raises(aapo.AapoError, match="Set eval_dataset"):
        train(load_best_model_at_end=True)
    with pytest.raises(aapo.AapoError, match="Did you mean 'reward'"):
        train(**JOB, metric_for_best_model="rewrd", load_best_model_at_end=True)
    assert not (tmp_path / "run/metrics.jsonl").exists()


def test_an_unknown_metric_only_warns_if_the_trained_model_does_not_depend_on_it(train, capsys):
    assert (train(**JOB, metric_for_best_model="eval_f1") / "final").is_dir()
    assert "no best checkpoint is kept, because metric_for_best_model is 'f1'" in capsys.readouterr().err


def test_a_new_learning_rate_is_recorded_and_forgets_nothing_about_the_rows(train):
    job = {"skip_equal_prompts": True, "reward_funcs": [rewards.constant], "prompts_per_step": 2}
    train(**job)
    run = train(**job, max_steps=2, learning_rate=1e-4, allow_changes=True)
    change = {"after_step": 1, "changed": ["learning_rate (0.001 -> 0.0001)"], "learning_rate": 1e-4}
    assert json.loads((run / "run.json").read_text())["allowed_changes"] == [change]
    assert len(json.loads((run / "checkpoints/step-000002/state.json").read_text())["streaks"]["of_rows"]) == 4


def test_the_report_is_there_during_the_run(train, tmp_path):
    class LooksAtTheReport:
        def on_step_end(self, *_, **__):
            assert (tmp_path / "run/report.html").stat().st_size

    train(max_steps=2, callbacks=[LooksAtTheReport()])
