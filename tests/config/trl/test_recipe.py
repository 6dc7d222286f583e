import dataclasses
from pathlib import Path

import pytest
from support import runs

import aapo
from aapo.config.recipes import merge_recipe
from aapo.config.training import TrainSettings
from aapo.rewards.builtin import overlong_penalty
from aapo.training.schedule import Schedule

RECIPE = {"model_name_or_path": "m", "dataset_name": "d", "per_device_train_batch_size": 6, "num_generations": 6}


def convert(name="grpo.yaml", overrides=None, **changes):
    path = runs.write_recipe(Path(name), {**RECIPE, **changes})
    return TrainSettings.from_dict(merge_recipe(path, overrides or {}))


def test_a_missing_key_gets_trls_default():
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
    assert [settings.select(Schedule).rate(step, 100) for step in (7, 8)] == [6 / 7, 1]
    assert convert(warmup_ratio=0.1, lr_scheduler_type="constant").warmup_ratio == 0


@pytest.mark.parametrize(
    "change",
    [
        {"loss_type": "sapo"},
        {"importance_sampling_level": "turn"},
        {"repetition_penalty": 1.1},
        {"sync_ref_model": True},
        {"steps_per_generation": 3, "gradient_accumulation_steps": 2},
        {"scale_rewards": "batch"},
        {"optim": "adafactor"},
        {"load_in_8bit": True},
        {"generation_batch_size": 18, "gradient_accumulation_steps": 2},
        {"something_new": 1},
    ],
    ids=str,
)
def test_an_unsupported_key_that_would_change_training_is_refused(change):
    with pytest.raises(aapo.AapoError, match=next(iter(change))):
        convert(**change)


@pytest.mark.parametrize("change", [{"steps_per_generation": 8}, {"generation_batch_size": 48}], ids=str)
def test_mini_batches_keep_trls_sizes_and_its_number_of_updates(change):
    common = {"gradient_accumulation_steps": 2, "max_steps": 100, "warmup_steps": 20, "save_steps": 40}
    ours = convert(**change, **common, importance_sampling_level="sequence")
    assert (ours.prompts_per_step, ours.steps_per_generation, ours.importance_sampling_level) == (8, 4, "sequence")
    assert (ours.max_steps, ours.save_steps, ours.select(Schedule).rate(6, 25)) == (25, 10, ours.learning_rate)


def test_the_warm_up_keeps_its_updates_when_a_flag_sets_the_length():
    ours = convert(overrides={"max_steps": 10}, steps_per_generation=4, warmup_steps=8, max_steps=16, learning_rate=1)
    assert [ours.select(Schedule).rate(step, 10) for step in (1, 2, 3)] == [0, 0.5, 1]


def test_cispo_has_trls_cap():
    theirs = pytest.importorskip("trl").GRPOConfig("out", use_cpu=True, bf16=False, loss_type="cispo")
    assert (convert(loss_type="cispo").token_loss, convert(loss_type="cispo").epsilon_high) == (
        "cispo",
        theirs.epsilon_high,
    )


@pytest.mark.parametrize(
    ("recipe", "flags", "expected"),
    [
        ({"epsilon_high": 0.28}, {"algorithm": "cispo"}, {"epsilon_high": 5}),
        ({"loss_type": "cispo", "epsilon_high": 5}, {"algorithm": "grpo"}, {"epsilon_high": None}),
        ({}, {"algorithm": "dapo", "token_loss": "cispo"}, {"epsilon_high": None}),
        ({"scale_rewards": "group"}, {"algorithm": "max_rl"}, {"scale_rewards": "mean"}),
        ({}, {"algorithm": "dapo", "scale_rewards": "mean", "overlong_factor": 0}, {"scale_rewards": "mean"}),
        (
            {"reward_funcs": ["cosine"], "cosine_min_value_wrong": 0, "cosine_max_value_wrong": 0.2},
            {"algorithm": "max_rl"},
            {"scale_rewards": "mean"},
        ),
        ({"importance_sampling_level": "token", "epsilon": 0.2}, {"algorithm": "gspo"}, {"epsilon": 3e-4}),
        ({"steps_per_generation": 3}, {"algorithm": "aapo", "token_loss": "clipped_ratio"}, {"margin": "paired"}),
        ({"steps_per_generation": 4, "save_steps": 0.5}, {"max_steps": "40"}, {"save_steps": 20}),
        ({"steps_per_generation": 4, "num_iterations": 2, "max_steps": 96}, {}, {"max_steps": 12}),
    ],
    ids=str,
)
def test_the_recipes_other_keys_do_not_undo_an_override(recipe, flags, expected):
    assert vars(convert(overrides=flags, **recipe)).items() >= expected.items()


def errors_of(overrides=None, **changes):
    with pytest.raises(aapo.AapoError) as refusal:
        convert(overrides=overrides, **changes)
    return str(refusal.value).splitlines()[1:]


def test_every_error_is_listed_at_once():
    faults = {"loss_type": "sapo", "gradient_accumulation_steps": "many", "temperature": -1, "seed": True}
    faults |= {"reward_weights": [1], "load_in_4bit": True, "lerning_rate": 1, "chat_template": "gone.jinja"}
    lines = errors_of(model_name_or_path=None, reward_funcs=["code", "ioi_code", "gone.py:score"], **faults)
    expected = [*faults.keys() - {"load_in_4bit"}, "4-bit", "allow_code_execution", "ioi_code", "gone.py", "--model"]
    assert len(lines) == len(expected)
    assert [word for word in expected if not any(word in line for line in lines)] == []


@pytest.mark.parametrize(
    ("change", "flags"),
    [
        ({"reward_funcs": ["ioi_code", "code"], "reward_weights": [1, 2]}, {"reward_funcs": "accuracy"}),
        ({"temperature": "hot"}, {"temperature": "1"}),
        ({"num_generations": "six"}, {"num_generations": "6"}),
        ({"max_steps": "all"}, {"max_steps": "6"}),
        ({"per_device_train_batch_size": 0, "generation_batch_size": 12}, {"prompts_per_step": "2"}),
        ({"warmup_steps": 5}, {"warmup_ratio": "0.1"}),
        ({"loss_type": "sapo"}, {"algorithm": "dapo"}),
        ({"lr_scheduler_type": "polynomial", "lr_scheduler_kwargs": {"power": 2}}, {"lr_scheduler_type": "linear"}),
        ({"load_in_4bit": True}, {"lora_r": "8"}),
        ({"datasets": [{"path": "a", "fraction": 1}, {"path": "b"}]}, {"dataset": "c"}),
    ],
    ids=str,
)
def test_a_flag_removes_the_error_of_the_key_that_it_overrides(change, flags):
    assert errors_of(**change)
    assert len(errors_of(flags, something_new=1, **change)) == 1


def test_fp16_is_float16():
    assert convert(fp16=True, bf16=False).dtype == "float16"


def test_float32_weights_are_not_said_to_leave_dtype_unset(capsys):
    assert convert(dtype="float32").dtype == "auto"
    notes = capsys.readouterr().err
    assert "Add bf16: false" in notes and "dtype is not set" not in notes
    assert convert(dtype="float32", bf16=False).dtype == "float32"


def test_code_runs_only_by_consent():
    path = runs.write_recipe(Path("code.yaml"), {**RECIPE, "reward_funcs": ["binary_code"], "e2b_router_url": "x"})
    assert merge_recipe(path, {"allow_code_execution": True})["reward_funcs"] == ["binary_code"]
    with pytest.raises(aapo.AapoError, match="allow_code_execution"):
        merge_recipe(path, {"allow_code_execution": "false"})


@pytest.mark.parametrize("value", [[1], {"a": 1}, [{}], "x", -1.5, True], ids=str)
def test_no_value_of_the_wrong_kind_gives_a_traceback(value):
    trl = pytest.importorskip("trl")
    names = [field.name for kind in (trl.GRPOConfig, trl.ModelConfig) for field in dataclasses.fields(kind)]
    names += ["reward_funcs", "datasets", "dataset_configs", "num_processes", "algorithm", "bias"]
    for switches in ({}, {"use_peft": True, "load_in_4bit": True, "reward_funcs": ["soft_overlong_punishment"]}):
        assert len(errors_of(**dict.fromkeys(names, value) | switches)) > 10


def test_each_default_is_trls_or_is_announced(capsys):
    trl = pytest.importorskip("trl")
    theirs = vars(trl.ModelConfig()) | vars(trl.GRPOConfig("runs/grpo", use_cpu=True, bf16=False))
    ours = convert(use_peft=True, use_vllm=True, num_generations=None, eval_dataset="held-out.jsonl").model_dump()
    notices = capsys.readouterr().err
    differing = {name for name in ours.keys() & theirs.keys() if (ours[name] or None) != (theirs[name] or None)}
    differing -= {"scale_rewards", "lora_target_modules", "gradient_checkpointing", "max_steps"}  # Spelt otherwise.
    assert [name for name in [*differing, "reward_funcs", "max_prompt_length"] if name not in notices] == []


def test_a_recipe_of_the_first_release_resolves_as_it_did(capsys):
    settings = convert(use_peft=True, lora_target_modules=["q_proj"], use_rslora=False, dtype="float32")
    assert (settings.lora_r, settings.lora_dropout, settings.lora_options, settings.dtype) == (16, 0, {}, "auto")
    assert (settings.reward_funcs, settings.max_prompt_length) == (["accuracy"], 1024)
    settings = convert(overrides={"num_generations": 3}, reward_funcs=["cosine"], cosine_max_value_wrong=-0.1)
    assert (settings.prompts_per_step, settings.cosine_min_value_wrong, settings.cosine_max_len) == (1, -1, None)
    notices = capsys.readouterr().err
    assert "cosine_min_value_wrong is not set, so it is -1.0; open-r1's default is 0.0" in notices
    assert "cosine_max_len" in notices
    assert "cosine_max_value_wrong" not in notices


def test_no_checkpoint_is_deleted_in_silence(capsys):
    assert convert().save_total_limit == convert(save_total_limit=-1).save_total_limit > 10**5
    assert convert(save_total_limit=3).save_total_limit == 3
    assert convert(save_steps=0.25, max_steps=10).save_steps == 3
    assert "deleted" not in capsys.readouterr().err
    convert(save_strategy="epoch")
    assert "save_total_limit is not set, so it is 2, and older checkpoints are deleted" in capsys.readouterr().err


def test_qlora_with_pefts_own_names_and_layers():
    lora = {"use_peft": True, "bias": "lora_only", "lora_dropout": 0.1, "use_dora": True, "load_in_4bit": True}
    lora |= {"lora_modules_to_save": "lm_head", "bnb_4bit_quant_type": "nf4", "optim": "paged_adamw_8bit"}
    settings = convert(**lora)
    assert (settings.lora_bias, settings.lora_dropout, settings.load_in_4bit) == ("lora_only", 0.1, True)
    assert settings.lora_options == {"use_dora": True, "modules_to_save": ["lm_head"], "target_modules": None}
    assert "target_modules" not in convert(overrides={"lora_target_modules": "k_proj"}, **lora).lora_options
    assert convert(target_modules=["v_proj"], **lora).lora_target_modules == ["v_proj"]
    assert convert(bias="none", lora_dropout=0.1, use_dora=True).lora_r == 0


def test_other_names_for_the_data_and_the_rewards():
    Path("mine.py").write_text("def score(completions): ...")
    rewards = ["think_format_reward", "trl.rewards.accuracy_reward", "tag_count", "mine.score"]
    settings = convert(dataset_name=None, dataset_id_or_path="a/b", reward_funcs=rewards, chat_template="{{ x }}")
    assert (settings.dataset, settings.chat_template) == ("a/b", "{{ x }}")
    assert settings.reward_funcs == ["format", "accuracy", "tag_count", "mine.py:score"]
    settings = convert(datasets=[{"path": "a/b", "split": "dev"}], callbacks=["push_to_hub_revision"])
    assert (settings.dataset, settings.dataset_split) == ("a/b", "dev")


def test_a_batch_that_does_not_divide_into_groups_is_scaled_to_more_devices():
    settings = convert(per_device_train_batch_size=16, gradient_accumulation_steps=4, num_generations=14)
    assert (settings.prompts_per_step, settings.num_processes) == (16 * 4 * 7 // 14, 1)


@pytest.mark.parametrize("end", [100, 120, 200])
def test_the_overlong_reward_becomes_the_same_penalty(end):
    theirs = pytest.importorskip("trl.rewards").get_soft_overlong_punishment(end, 40)
    rewards = {"reward_funcs": ["soft_overlong_punishment", "accuracy"], "reward_weights": [0.5, 2]}
    settings = convert(max_completion_length=100, max_completion_len=end, soft_punish_cache=40, **rewards)
    assert (settings.reward_funcs, settings.reward_weights) == (["accuracy"], [2])
    for length in range(101):
        ours = overlong_penalty(length, 100, settings.overlong_buffer or 20, settings.overlong_factor)
        assert ours == pytest.approx(0.5 * theirs(completion_ids=[[0] * length])[0])


def test_the_bound_of_the_repetition_penalty_is_multiplied_into_its_weight():
    rewards = {"reward_funcs": ["length", "repetition_penalty"], "reward_weights": [1, 2]}
    assert convert(repetition_max_penalty=-0.25, repetition_n_grams=3, **rewards).reward_weights == [1, 0.5]


def test_the_later_of_two_values_holds_as_in_trl(capsys):
    Path("twice.yaml").write_text("dataset_name: d\ndo_eval: no\nseed: 1\ndo_eval: no\nseed: 2\n")
    assert merge_recipe("twice.yaml", {})["seed"] == 2
    assert capsys.readouterr().err.count("set twice") == 1


def test_a_trl_recipe_trains(small, tmp_path):
    recipe = {**RECIPE, "model_name_or_path": small["model"], "dataset_name": small["dataset"], "bf16": False}
    recipe |= {"max_steps": 1, "max_completion_length": 5, "gradient_accumulation_steps": 2, "report_to": "none"}
    recipe |= {"use_peft": True, "use_rslora": True, "lora_dropout": 0.05, "bias": "none"}
    assert len(runs.rollouts(aapo.train(runs.write_recipe(tmp_path / "trl.yaml", recipe)))) == 12
