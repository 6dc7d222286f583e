import gc
import statistics
from dataclasses import replace

import pytest
import torch
import yaml
from support import paper, runs, tiny

import aapo
from aapo.algorithms.presets import PRESETS
from aapo.sampling.native.sampler import NativeSampler


@pytest.mark.parametrize("algorithm", [name for name, preset in PRESETS.items() if not preset.is_supervised])
def test_reward_rises(algorithm, train):
    rewards = [row["reward"] for row in runs.metrics(train(algorithm=algorithm, max_steps=20, learning_rate=5e-3))]
    assert statistics.mean(rewards[-4:]) > statistics.mean(rewards[:4]) + 0.5


def test_a_script_gets_the_models_memory_back(train, tmp_path):
    def weights():
        return sum(type(one) is torch.nn.Parameter for one in gc.get_objects())

    gc.collect()
    before = weights()
    gc.disable()
    try:
        run = train(max_steps=1)
        assert weights() == before
        rows = [{"question": "1+1?", "answer": "2"}]
        aapo.evaluate(run / "final", rows, output_dir=tmp_path / "scores", max_completion_length=4)
        assert weights() == before
    finally:
        gc.enable()


def test_config_yaml_is_a_recipe_for_the_same_run(train, tmp_path):
    run = train(max_steps=2)
    runs.assert_same_run(run, aapo.train(run / "config.yaml", output_dir=tmp_path / "again"))
    other = aapo.train(run / "config.yaml", output_dir=tmp_path / "other", algorithm="dr_grpo")
    assert yaml.safe_load((other / "config.yaml").read_text())["normaliser"] == "max_length"


def test_metrics_agree_with_the_rollouts(train):
    run = train(reward_funcs=[f"{runs.REWARDS}:sparse"], prompts_per_step=10)
    (logged,), samples = runs.metrics(run), runs.rollouts(run)
    flat = [len({row["reward"] for row in group}) == 1 for group in runs.groups(run)]
    assert logged["reward"] == pytest.approx(statistics.mean(row["reward"] for row in samples))
    assert logged["ref_reward"] == pytest.approx(statistics.mean(row["ref_reward"] for row in samples))
    assert logged["zero_advantage_group"] == pytest.approx(statistics.mean(flat))
    assert logged["zero_advantage"] == pytest.approx(statistics.mean(row["advantage"] == 0 for row in samples))
    assert logged["zero_advantage"] < logged["zero_advantage_group"]
    assert all(row["ref_reward"] == ("7" in row["ref_completion"]) for row in samples)


def test_each_epoch_meets_each_problem_once_and_rollouts_can_be_thinned(train):
    run = train(max_steps=None, num_train_epochs=2, prompts_per_step=10)
    orders = [[group[0]["row"] for group in runs.groups(run, step)] for step in (1, 2)]
    assert sorted(orders[0]) == sorted(orders[1]) == list(range(1, 11)) and orders[0] != orders[1]
    assert [path.name for path in train("thin", max_steps=3, rollout_steps=2).glob("rollouts/*")] == [
        "step-000002.jsonl"
    ]


def test_dynamic_sampling_fills_the_step_with_mixed_groups(train):
    run = train(algorithm="dapo", reward_funcs=[f"{runs.REWARDS}:sparse"], prompts_per_step=6)
    assert runs.metrics(run)[0]["sampled_prompts"] > 6
    assert [len({row["rewards"]["sparse"] for row in group}) for group in runs.groups(run)] == [2] * 6


def test_dynamic_sampling_is_bounded_and_ignores_the_length_penalty(train):
    run = train(algorithm="dapo", reward_funcs=[f"{runs.REWARDS}:constant"], max_sampling_rounds=4)
    assert runs.metrics(run)[0]["sampled_prompts"] == 12
    assert len({row["reward"] for row in runs.rollouts(run)}) > 1


def test_progress_shows_reward_and_gradient_and_says_when_there_is_none(train, capsys):
    train(reward_funcs=[f"{runs.REWARDS}:constant"])
    shown = capsys.readouterr().err
    assert "left, reward 0.35, reference 0.35, with gradient 0%" in shown
    assert "Step 1: no gradient" in shown


def test_the_reward_shown_counts_the_groups_that_dynamic_sampling_set_aside(train, capsys):
    given = []

    def rare(completions, **_):
        given.extend(rewards := [float("7" in text) for text in completions])
        return rewards

    run = train(algorithm="dapo", overlong_factor=0, reward_funcs=[rare])
    assert f"left, reward {sum(given) / len(given):.2f}," in capsys.readouterr().err
    assert runs.metrics(run)[0]["reward"] > sum(given) / len(given) + 0.01


def test_a_large_gap_is_reported_and_can_be_corrected(train, small, monkeypatch, capsys):
    stream = NativeSampler.stream

    def shifted(self, requests, options):
        for index, group in stream(self, requests, options):
            yield index, [replace(one, logprobs=[value - 0.5 for value in one.logprobs]) for one in group]

    monkeypatch.setattr(NativeSampler, "stream", shifted)
    for name, cap, weight in [("plain", None, 1), ("weighted", 2, 1.648721), ("capped", 1.2, 1.2)]:
        run = train(name, importance_weight_cap=cap)
        assert runs.metrics(run)[0]["logprob_gap"] == pytest.approx(0.5, abs=1e-4)
        assert "log-probabilities differ by 0.50" in capsys.readouterr().err
        _, gradient = paper.loss_and_gradient(tiny.load_plainly(small["model"]), runs.groups(run))
        runs.assert_same_gradient(runs.first_gradient(run), {key: part * weight for key, part in gradient.items()})


@pytest.mark.parametrize("settings", [{}, {"lora_r": 4}, {"dtype": "bfloat16"}], ids=str)
def test_the_sampler_follows_each_update_and_a_resume(settings, train):
    train(max_steps=2, learning_rate=0.02, **settings)
    gaps = [row["logprob_gap"] for row in runs.metrics(train(max_steps=4, learning_rate=0.02, **settings))]
    assert len(gaps) == 4 and max(gaps) < (0.05 if "dtype" in settings else 1e-4)


def test_held_out_sets_are_scored_and_overlap_is_warned_of(train, tmp_path, capsys):
    question = "a long question about how many apples are left in the basket"
    held_out = [{"question": question.upper(), "answer": "1"}, {"question": "what is 5 + 6?", "answer": "1"}]
    training = [
        {"question": f"{question} box it", "answer": "1"},
        {"question": "what is 5 + 61?", "answer": "1"},
    ]
    run = train(
        dataset=training,
        eval_dataset=runs.write_rows(tmp_path / "held.jsonl", held_out),
        reward_funcs="accuracy",
        max_prompt_length=100,
        max_steps=3,
        eval_steps=2,
        num_generations_eval=16,
    )
    printed, notices = capsys.readouterr()
    assert "held overlaps the training data in 1 row (row 1)" in notices
    assert "before" in printed and "after" in printed and str(run / "final") in printed
    evals = runs.rows(run / "evals.jsonl")
    assert [row["step"] for row in evals] == [0, 2, 3]
    samples = runs.rows(run / "evals/step-000003-held.jsonl")
    verdicts = aapo.grade([row["completion"] for row in samples], ["1"] * 32)
    assert evals[-1]["pass@1"]["value"] == pytest.approx(statistics.mean(verdicts))


def test_evaluating_does_not_change_training(train, problems):
    runs.assert_same_run(train("a", max_steps=2), train("b", max_steps=2, eval_dataset=problems, eval_steps=1))


def test_a_generation_config_that_transformers_will_not_save_is_still_exported(train, small, tmp_path):
    folder = tiny.make_model(tmp_path / "model")
    (folder / "generation_config.json").write_text('{"top_k": 1, "temperature": 0.5, "eos_token_id": [0, 2]}')
    final = tiny.load_plainly(train(model=folder) / "final")
    assert final.generation_config.top_k == 1 and final.dtype == torch.float32
