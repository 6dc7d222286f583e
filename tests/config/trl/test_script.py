"""Scripts written for TRL: its callbacks, its config, and its names for the data."""

import pytest
import torch
from datasets import Dataset
from support import runs, tiny
from transformers import TrainerCallback

import aapo


class Diary(TrainerCallback):
    def __init__(self):
        self.events, self.logs = [], []

    def on_train_begin(self, args, state, control, **_):
        self.events.append(("begin", state.global_step, state.max_steps, args.learning_rate))

    def on_log(self, args, state, control, logs=None, **_):
        self.logs.append(logs)

    def on_save(self, args, state, control, **_):
        self.events.append(("save", state.global_step))

    def on_evaluate(self, args, state, control, metrics=None, **_):
        self.events.append(("evaluate", state.global_step, metrics["eval_reward"]))

    def on_train_end(self, args, state, control, **_):
        self.events.append(("end", state.global_step, len(state.log_history)))


class StopAtTwo(TrainerCallback):
    def on_step_end(self, args, state, control, **_):
        control.should_save = state.global_step == 1
        control.should_training_stop = state.global_step == 2
        return control


def test_they_hear_of_each_step_each_save_and_the_end_and_change_nothing(train):
    run = train(max_steps=3, save_steps=2, callbacks=[diary := Diary()])
    assert diary.events == [("begin", 0, 3, 1e-3), ("save", 2), ("save", 3), ("end", 3, 3)]
    assert [(row["loss"], row["reward"]) for row in diary.logs] == [
        (row["loss"], row["reward"]) for row in runs.metrics(run)
    ]
    assert [row["epoch"] for row in diary.logs] == pytest.approx([0.3, 0.6, 0.9])
    runs.assert_same_run(run, train("without", max_steps=3))


def test_one_can_stop_the_run_which_is_scored_exported_and_can_go_on(train, problems):
    settings = {"max_steps": 4, "eval_dataset": problems}
    run = train(callbacks=[StopAtTwo, diary := Diary()], **settings)
    before, after = (row["reward"] for row in runs.rows(run / "evals.jsonl"))
    assert diary.events[1:] == [
        ("evaluate", 0, before),
        ("save", 1),
        ("evaluate", 2, after),
        ("save", 2),
        ("end", 2, 2),
    ]
    runs.assert_same_run(run, train("two", max_steps=2))
    runs.assert_same_run(train(**settings), train("four", max_steps=4))


def test_a_run_stopped_before_its_first_step_can_go_on(train):
    class StopAtOnce(TrainerCallback):
        def on_train_begin(self, args, state, control, **_):
            control.should_training_stop = True

    train(max_steps=2, callbacks=[StopAtOnce])
    runs.assert_same_run(train(max_steps=2), train("whole", max_steps=2))


@pytest.mark.parametrize("settings", [{}, {"lora_r": 2}], ids=["full", "lora"])
def test_one_can_generate_with_the_model(settings, train):
    class Show(TrainerCallback):
        def on_train_end(self, args, state, control, model, processing_class, **_):
            self.prompt = processing_class("what is", return_tensors="pt")["input_ids"]
            self.output = model.generate(input_ids=self.prompt, max_new_tokens=5, do_sample=False)

    run = train(callbacks=(show := Show()), **settings)
    assert torch.equal(show.output, tiny.load_plainly(run / "final").generate(show.prompt, max_new_tokens=5))


def test_one_that_raises_is_named_and_the_step_is_saved(train, tmp_path):
    class Broken(TrainerCallback):
        def on_log(self, *_, **__):
            raise KeyError("speed")

    with pytest.raises(aapo.AapoError, match=r"Broken\.on_log raised KeyError: 'speed' at .*test_trl_scripts\.py"):
        train(max_steps=3, callbacks=[Broken()])
    assert (tmp_path / "run/checkpoints/step-000001").is_dir()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"callbacks": [print]}, "is no callback"),
        ({"callbacks": [Diary], "num_processes": 2}, "torchrun"),
        ({"train_dataset": [{"prompt": "a"}]}, "Give only one"),
    ],
)
def test_what_cannot_work_is_refused(settings, message, train):
    with pytest.raises(aapo.AapoError, match=message):
        train(**settings)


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


def test_all_that_stands_in_a_scripts_way_is_said_at_once(train):
    with pytest.raises(aapo.AapoError, match=r"(?s)optim: sgd.*load_in_8bit.*colour"):
        train(optim="sgd", load_in_8bit=True, colour="red")


def test_trls_names_bring_a_notice_of_our_defaults_and_a_typo_is_still_an_error(train, capsys):
    train(callbacks=[Diary], logging_steps=1)
    said = capsys.readouterr().err
    assert "algorithm is aapo" in said and "save_total_limit is 2" in said and "do not apply: logging_steps" in said
    with pytest.raises(aapo.AapoError, match="Did you mean 'eval_steps'"):
        train(eval_step=1)
