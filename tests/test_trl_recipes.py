from pathlib import Path

import pytest
from support import runs

import aapo
from aapo.config.recipes import merge_recipe
from aapo.config.training import TrainSettings
from aapo.training.optimiser import learning_rate

RECIPE = {"model_name_or_path": "m", "dataset_name": "d", "per_device_train_batch_size": 6, "num_generations": 6}


def convert(name="grpo.yaml", overrides=None, **changes):
    path = runs.write_recipe(Path(name), {**RECIPE, **changes})
    return TrainSettings.checked(merge_recipe(path, overrides or {}))


def test_what_is_left_out_means_what_it_means_in_trl():
    theirs, ours = pytest.importorskip("trl").GRPOConfig("out", use_cpu=True, bf16=False), convert()
    shared = [
        "beta",
        "epsilon",
        "learning_rate",
        "lr_scheduler_type",
        "num_train_epochs",
        "temperature",
        "top_p",
        "top_k",
    ]
    shared += ["max_grad_norm", "weight_decay", "max_completion_length", "seed", "num_iterations", "adam_beta2"]
    assert {name: getattr(ours, name) for name in shared} == {name: getattr(theirs, name) for name in shared}
    assert (theirs.loss_type, ours.normaliser, ours.dynamic_sampling) == ("dapo", "step_tokens", False)


def test_a_recipe_in_the_aapo_authors_style(capsys):
    settings = convert(
        "AAPO.yaml",
        {"model": "given", "num_processes": 2},
        model_name_or_path=None,
        dataset_config="train.parquet",
        gradient_accumulation_steps=4,
        torch_dtype="bfloat16",
        beta=0.1,
        max_steps=-1,
        reward_funcs=["accuracy_lv35"],
        lr_scheduler_type="cosine_with_min_lr",
        lr_scheduler_kwargs={"min_lr_rate": 0.1},
        hub_model_id="x",
        vllm_device="auto",
    )
    assert (settings.algorithm, settings.beta, settings.prompts_per_step, settings.max_steps) == ("aapo", 0, 8, None)
    assert (settings.model, settings.dataset, settings.dtype) == ("given", "d/train.parquet", "bfloat16")
    assert (settings.lr_scheduler_type, settings.min_lr_ratio, settings.reward_funcs) == ("cosine", 0.1, ["accuracy"])
    assert "These do not apply: beta, hub_model_id, vllm_device" in capsys.readouterr().err


def test_warm_up_steps_are_kept_exactly():
    settings = convert(warmup_steps=7, max_steps=100, lr_scheduler_type="constant_with_warmup", learning_rate=1)
    assert [learning_rate(settings, step, 100) for step in (7, 8)] == [6 / 7, 1]
    assert convert(warmup_ratio=0.1, lr_scheduler_type="constant").warmup_ratio == 0


@pytest.mark.parametrize(
    "change",
    [
        {"loss_type": "cispo"},
        {"importance_sampling_level": "sequence"},
        {"repetition_penalty": 1.1},
        {"sync_ref_model": True},
        {"steps_per_generation": 4},
        {"scale_rewards": "batch"},
        {"optim": "adafactor"},
        {"use_peft": True},
        {"something_new": 1},
    ],
    ids=str,
)
def test_what_would_change_training_is_refused(change):
    with pytest.raises(aapo.AapoError, match=next(iter(change))):
        convert(**change)


def test_it_trains(small, tmp_path):
    recipe = {**RECIPE, "model_name_or_path": small["model"], "dataset_name": small["dataset"], "bf16": False}
    recipe |= {"max_steps": 1, "max_completion_length": 5, "gradient_accumulation_steps": 2, "report_to": "none"}
    assert len(runs.rollouts(aapo.train(runs.write_recipe(tmp_path / "trl.yaml", recipe)))) == 12
