"""Scripts written for TRL: their config, and their names for the data."""

import pytest
from datasets import Dataset
from support import runs
from transformers import TrainerCallback

import aapo


def test_dataset_and_train_dataset_cannot_both_be_given(train):
    with pytest.raises(aapo.AapoError, match="Give only one"):
        train(train_dataset=[{"prompt": "a"}])


def test_train_dataset_is_the_dataset(train, small, problems):
    settings = {name: value for name, value in small.items() if name != "dataset"}
    run = aapo.train(train_dataset=Dataset.from_list(runs.rows(problems)), output_dir="objects", **settings)
    runs.assert_same_run(run, train())


@pytest.mark.parametrize("form", ["args", "keywords"])
def test_a_grpo_config_gives_the_run_that_its_recipe_gives(form, small, capsys):
    from trl import GRPOConfig

    theirs = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 2, "num_generations": 4, "max_steps": 3}
    theirs |= {"max_completion_length": 8, "learning_rate": 1e-3, "loss_type": "dr_grpo", "warmup_steps": 1}
    theirs |= {"save_steps": 1, "logging_steps": 1, "bf16": False, "use_cpu": True, "output_dir": "script"}
    given = {"args": GRPOConfig(**theirs)} if form == "args" else theirs
    run = aapo.train(model=small["model"], train_dataset=small["dataset"], reward_funcs=small["reward_funcs"], **given)
    assert "logging_steps" in capsys.readouterr().err and len(list(run.glob("checkpoints/*"))) == 3
    ours = {"algorithm": "dr_grpo", "scale_rewards": True, "prompts_per_step": 2, "lr_scheduler_type": "linear"}
    ours |= {"max_completion_length": 8, "max_steps": 3, "warmup_ratio": 0.3, "max_grad_norm": 1, "output_dir": "ours"}
    runs.assert_same_run(run, aapo.train(**small | ours))


def test_all_of_a_scripts_errors_are_reported_at_once(train):
    with pytest.raises(aapo.AapoError, match=r"(?s)optim: sgd.*load_in_8bit.*colour"):
        train(optim="sgd", load_in_8bit=True, colour="red")


def test_trls_arguments_bring_a_notice_of_the_differing_defaults_and_a_typo_is_still_an_error(train, capsys):
    train(callbacks=[TrainerCallback()], logging_steps=1)
    said = capsys.readouterr().err
    assert "algorithm is aapo" in said and "save_total_limit is 2" in said and "do not apply: logging_steps" in said
    with pytest.raises(aapo.AapoError, match="Did you mean 'eval_steps'"):
        train(eval_step=1)
