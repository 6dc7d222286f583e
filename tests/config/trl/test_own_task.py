"""TRL's keys for mixtures, reward models, the best checkpoint and the hub."""

from collections import Counter
from pathlib import Path

import pytest
import yaml
from support import runs
from support.hub_server import serving_hub

import aapo
from aapo.config.recipes import merge_recipe, read_recipe
from aapo.config.training import TrainSettings
from aapo.config.trl import outputs
from aapo.config.trl.script import translate_keywords


def convert(overrides=None, **changes):
    path = runs.write_recipe(Path("grpo.yaml"), {"model_name_or_path": "m", "dataset_name": "a/b", **changes})
    return TrainSettings.from_dict(merge_recipe(path, overrides or {}))


def begin_run(folder, **stored):
    Path(folder).mkdir(parents=True)
    Path(folder, "metrics.jsonl").touch()
    Path(folder, "config.yaml").write_text(yaml.safe_dump({"seed": 42, **stored}))


def test_datasets_become_named_sources():
    Path("local").mkdir()
    entries = [{"path": "x/maths", "name": "main", "split": "train[:9]"}, {"path": "y/maths", "columns": ["prompt"]}]
    entries += [{"path": "json", "data_files": {"train": ["a.jsonl"]}}, {"path": "local", "data_dir": "en"}]
    entries += [{"path": "z/code", "data_dir": "data", "data_files": "b.parquet", "fraction": None}]
    settings = convert(datasets=entries, dataset_config="of dataset_name")
    assert settings.dataset == {
        "maths": {"path": "x/maths", "dataset_config": "main", "dataset_split": "train[:9]"},
        "maths-2": {"path": "y/maths"},
        "a": {"path": "a.jsonl"},
        "en": {"path": "local/en"},
        "b": {"path": "hf://datasets/z/code/data/b.parquet"},
    }
    assert settings.dataset_weights is None and settings.dataset_config is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"datasets": [{"path": "a", "fraction": 1}, {"path": "b"}]}, "fraction for every"),
        ({"datasets": [{"path": "a", "fraction": -1}, {"path": "b", "fraction": 1}]}, "dataset_weights"),
        ({"datasets": [{"path": "json", "data_files": ["a", "b"]}]}, "one whole file"),
        ({"datasets": [{"name": "a", "weight": 2}]}, r"(?s)weight is unknown.*no path"),
        ({"datasets": [{"path": "a"}], "test_split_size": 0.1}, "test_split_size"),
        ({"load_best_model_at_end": True, "metric_for_best_model": "eval_loss"}, "eval_loss"),
        ({"load_best_model_at_end": True, "eval_strategy": "epoch"}, "eval_strategy: steps"),
    ],
    ids=str,
)
def test_what_would_change_the_data_or_the_result_is_refused(change, message):
    with pytest.raises(aapo.AapoError, match=message):
        convert(**change)


def test_a_mixture_trains_in_its_fractions(small, tmp_path):
    other = runs.write_rows(tmp_path / "words.jsonl", [{"prompt": "say a"}, {"prompt": "say b"}])
    entries = [{"path": "json", "data_files": small["dataset"], "fraction": 0.25}, {"path": other, "fraction": 0.75}]
    recipe = {"model_name_or_path": small["model"], "datasets": entries, "reward_funcs": small["reward_funcs"]}
    recipe |= {"num_generations": 2, "max_steps": 1, "max_completion_length": 3, "push_to_hub": True}
    run = aapo.train(runs.write_recipe(tmp_path / "trl.yaml", recipe))
    assert Counter(row["dataset"] for row in runs.rollouts(run)) == {"problems": 2, "words": 6}


@pytest.mark.parametrize(
    "settings",
    [
        {"reward_funcs": ["judge"], "judge_url": "http://localhost:8000/v1", "judge_rubric": "Is it kind?"},
        {"reward_funcs": [], "teacher_model": "a/teacher"},
        {"hint_column": "solution", "hint_weight": 1},
    ],
)
def test_settings_that_are_valid_only_together_are_accepted(settings):
    converted = convert(**settings)
    assert all(getattr(converted, name) for name, value in settings.items() if value)


def test_a_reward_model_comes_first_as_in_trls_script():
    assert convert(reward_model_name_or_path="bert").reward_funcs == ["bert"]
    rewards = {"reward_funcs": ["accuracy_reward"], "reward_processing_classes": ["a/tokenizer", "none"]}
    settings = convert(reward_model_name_or_path="a/judge", **rewards)
    assert (settings.reward_funcs, settings.reward_processing_classes) == (
        ["a/judge", "accuracy"],
        ["a/tokenizer", None],
    )
    with pytest.raises(aapo.AapoError, match="leave out a/judge"):
        convert({"reward_funcs": "format"}, reward_model_name_or_path="a/judge")


def test_the_best_checkpoint_is_chosen_on_the_test_split(problems):
    best = {"load_best_model_at_end": True, "metric_for_best_model": "eval_rewards/accuracy_reward/mean"}
    settings = convert(**best, eval_strategy="steps", eval_steps=20, steps_per_generation=4, dataset_test_split="dev")
    assert settings.eval_dataset == {"test": {"path": "a/b", "dataset_split": "dev"}}
    assert (settings.metric_for_best_model, settings.eval_steps) == ("rewards/accuracy", 5)
    with pytest.raises(aapo.AapoError, match="Set eval_dataset"):  # A file has no splits, so it would be its own test.
        convert(**best, dataset_name=problems)


@pytest.mark.parametrize(("metric", "flags"), [("reward", {}), ("eval_loss", {"eval_dataset": "a.jsonl"})])
def test_a_metric_that_chooses_nothing_is_still_ignored(metric, flags, capsys):
    assert not convert(flags, metric_for_best_model=metric, greater_is_better=False, eval_strategy="steps").keeps_best
    assert "metric_for_best_model" in capsys.readouterr().err
    keywords = {"model": "m", "dataset": "d", "metric_for_best_model": metric, "logging_steps": 1, **flags}
    assert not TrainSettings.from_dict(translate_keywords(keywords)).keeps_best
    assert convert({"eval_dataset": "a.jsonl"}, metric_for_best_model="eval_reward").metric_for_best_model == "reward"


def test_an_upload_that_cannot_work_or_was_never_planned_is_left_out(monkeypatch, tmp_path, capsys):
    upload = {"push_to_hub": True, "hub_model_id": "mine", "hub_private_repo": True}
    with serving_hub(monkeypatch, tmp_path):
        assert vars(convert(**upload)).items() >= upload.items()
        assert translate_keywords(upload, has_train_dataset=True) == upload
        assert not convert(**upload, hub_revision="v2").push_to_hub
        begin_run("runs/grpo")
        assert not convert(**upload).push_to_hub and convert({"push_to_hub": True}, **upload).push_to_hub
        monkeypatch.delenv("HF_TOKEN")
        assert not convert(**upload, output_dir="new").push_to_hub
        assert translate_keywords(upload, has_train_dataset=True) == {}
    assert capsys.readouterr().err.count("push_to_hub is off") == 4


@pytest.mark.parametrize(
    "more",
    [
        {"load_best_model_at_end": False},
        {"load_best_model_at_end": None},
        {"load_best_model_at_end": False, "logging_steps": 1, "push_to_hub": False, "full_determinism": False},
        {"load_best_model_at_end": False, "judge_url": None},
        {"reward_model_name_or_path": None},
    ],
    ids=str,
)
@pytest.mark.parametrize("data_keyword", ["dataset", "train_dataset"])
def test_a_call_that_release_8e78b62_took_for_trls_still_gets_trls_defaults(more, data_keyword, monkeypatch):
    monkeypatch.setattr("aapo.training.run.run_training", lambda settings, _: settings)
    settings = aapo.train(model="m", learning_rate=1e-5, **{data_keyword: "d"}, **more)
    in_release = {"algorithm": "grpo", "normaliser": "step_tokens", "beta": 0, "margin": "none", "prompts_per_step": 1}
    in_release |= {"num_train_epochs": 3, "lr_scheduler_type": "linear", "learning_rate": 1e-5, "ddp_timeout": 1800}
    in_release |= {"save_steps": 500, "save_total_limit": 1_000_000, "gradient_checkpointing": True}
    assert {name: getattr(settings, name) for name in in_release} == in_release


def test_load_best_model_at_end_beside_a_newer_setting_selects_trls_defaults_only_for_a_run_that_began_with_them():
    keywords = {"model": "m", "dataset": "d", "load_best_model_at_end": False, "output_dir": "old"}
    keywords |= {"device_memory_gb": 8}
    assert translate_keywords(keywords) == keywords
    begin_run("old", ddp_timeout=1800)
    assert translate_keywords(keywords)["algorithm"] == "grpo"


def test_none_is_still_accepted_for_keys_that_release_8e78b62_ignored():
    unset = dict.fromkeys(["full_determinism", "push_to_hub", "vllm_options"])
    assert translate_keywords({"model": "m", **unset}) == {"model": "m"}


def test_the_keys_of_a_runs_config_are_aapos_own_keywords(train):
    run = train(max_steps=1)
    stored = read_recipe(run / "config.yaml") | {"output_dir": "again"}
    assert stored["load_best_model_at_end"] is False and translate_keywords(stored) == stored
    runs.assert_same_run(run, aapo.train(**stored))


def test_trackio_is_used_if_it_is_installed(monkeypatch):
    monkeypatch.setattr(outputs, "find_spec", lambda name: name == "trackio")
    assert convert(report_to=["trackio", "wandb", "mlflow"]).report_to == ["trackio"]
