"""transformers' `TrainerCallback`s, as a script written for TRL passes them."""

import pytest
import torch
from support import runs, tiny
from transformers import TrainerCallback

import aapo


@pytest.fixture
def small(small):
    return {**small, "max_completion_length": 4}


class Recorder(TrainerCallback):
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


def test_callbacks_see_each_step_each_save_and_the_end_and_change_nothing(train):
    run = train(max_steps=3, save_steps=2, callbacks=[recorder := Recorder()])
    assert recorder.events == [("begin", 0, 3, 1e-3), ("save", 2), ("save", 3), ("end", 3, 3)]
    assert [(row["loss"], row["reward"]) for row in recorder.logs] == [
        (row["loss"], row["reward"]) for row in runs.metrics(run)
    ]
    assert [row["epoch"] for row in recorder.logs] == pytest.approx([0.3, 0.6, 0.9])
    runs.assert_same_run(run, train("without", max_steps=3))


def test_a_run_that_a_callback_stops_is_scored_exported_and_can_resume(train, problems):
    settings = {"max_steps": 4, "eval_dataset": problems}
    run = train(callbacks=[StopAtTwo, recorder := Recorder()], **settings)
    before, after = (row["reward"] for row in runs.rows(run / "evals.jsonl"))
    assert recorder.events[1:] == [
        ("evaluate", 0, before),
        ("save", 1),
        ("evaluate", 2, after),
        ("save", 2),
        ("end", 2, 2),
    ]
    runs.assert_same_run(run, train("two", max_steps=2))
    runs.assert_same_run(train(**settings), train("four", max_steps=4))


def test_a_run_stopped_before_its_first_step_can_resume(train):
    class StopAtOnce(TrainerCallback):
        def on_train_begin(self, args, state, control, **_):
            control.should_training_stop = True

    train(max_steps=2, callbacks=[StopAtOnce])
    runs.assert_same_run(train(max_steps=2), train("whole", max_steps=2))


@pytest.mark.parametrize("settings", [{}, {"lora_r": 2}], ids=["full", "lora"])
def test_a_callback_can_generate_with_the_model(settings, train):
    class Show(TrainerCallback):
        def on_train_end(self, args, state, control, model, processing_class, **_):
            self.prompt = processing_class("what is", return_tensors="pt")["input_ids"]
            self.output = model.generate(input_ids=self.prompt, max_new_tokens=5, do_sample=False)

    run = train(callbacks=(show := Show()), **settings)
    assert torch.equal(show.output, tiny.load_plainly(run / "final").generate(show.prompt, max_new_tokens=5))


def test_a_callback_that_raises_is_named_and_the_step_is_saved(train, tmp_path):
    class Broken(TrainerCallback):
        def on_log(self, *_, **__):
            raise KeyError("speed")

    with pytest.raises(aapo.AapoError, match=r"Broken\.on_log raised KeyError: 'speed' at .*test_callbacks\.py"):
        train(max_steps=3, callbacks=[Broken()])
    assert (tmp_path / "run/checkpoints/step-000001").is_dir()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"callbacks": [print]}, "is no callback"),
        ({"callbacks": [Recorder], "num_processes": 2}, "torchrun"),
    ],
)
def test_callbacks_that_cannot_work_are_refused(settings, message, train):
    with pytest.raises(aapo.AapoError, match=message):
        train(**settings)
