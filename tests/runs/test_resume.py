"""A run that is interrupted and resumed ends exactly as an unbroken one does."""

import shutil
import signal
import threading

import pytest
import torch
from support import runs

import aapo
from aapo.training import loss as step_loss

TROUBLED = {"reward_funcs": [f"{runs.REWARDS}:troubled"], "max_steps": 4}


@pytest.fixture
def small(small):
    return {**small, "max_completion_length": 4}


def checkpoint_names(run):
    return sorted(path.name for path in (run / "checkpoints").iterdir())


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"dtype": "bfloat16", "reward_funcs": [f"{runs.REWARDS}:noisy"]},
        {
            "algorithm": "dapo",
            "reward_funcs": [f"{runs.REWARDS}:sparse"],
            "num_iterations": 2,
            "max_completion_length": 12,
        },
        {"reference_update_steps": 2, "beta": 0.1},
        {"lora_r": 2, "reference_update_steps": 2},
        {"lora_r": 2, "beta": 0.1},
        {"margin": "pooled"},
        {"margin": "pooled", "reference_update_steps": 2},
        {"skip_equal_prompts": True, "prompts_per_step": 8, "reward_funcs": [f"{runs.REWARDS}:sparse"]},
    ],
    ids=lambda settings: "-".join(settings),
)
def test_resuming_after_three_of_five_steps_changes_nothing(settings, train, tmp_path, capsys):
    settings = {**settings, "max_steps": 5, "save_steps": 3}
    whole = train("whole", **settings)
    shutil.copytree(whole, tmp_path / "broken", ignore=shutil.ignore_patterns("step-000005", "final", "adapter"))
    runs.assert_same_run(train("broken", **settings), whole)
    assert "after step 3" in capsys.readouterr().err


def test_a_finished_run_that_is_given_more_steps_ends_as_a_longer_one(train, copy_of_run, unbroken):
    copy_of_run()
    runs.assert_same_run(train(max_steps=4), unbroken(max_steps=4))


@pytest.mark.parametrize(("trouble", "code"), [("raise", 1), ("SIGTERM", 143), ("SIGINT", 130)])
def test_a_failing_reward_or_a_signal_saves_and_exits(trouble, code, command, unbroken, small, tmp_path, monkeypatch):
    recipe = runs.write_recipe(tmp_path / "recipe.yaml", {**small, **TROUBLED, "output_dir": tmp_path / "run"})
    monkeypatch.setenv("TROUBLE", trouble)
    status, _, message = command("train", recipe)
    assert status == code and "Step 2 is saved" in message
    assert trouble != "raise" or (
        "'troubled' raised ZeroDivisionError: no luck" in message and "rewards.py, line" in message
    )
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    monkeypatch.delenv("TROUBLE")
    assert command("train", recipe)[0] == 0
    runs.assert_same_run(tmp_path / "run", unbroken(**TROUBLED))


def test_a_signal_during_the_optimiser_step_waits_for_the_step_to_end(train, unbroken, tmp_path, monkeypatch):
    step = torch.optim.AdamW.step
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(torch.optim.AdamW, "step", lambda self: (signal.raise_signal(signal.SIGTERM), step(self)))
        train(max_steps=4)
    assert checkpoint_names(tmp_path / "run") == ["step-000001"]
    runs.assert_same_run(train(max_steps=4), unbroken(max_steps=4))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda loss: loss * torch.nan, "not finite"),
        (lambda loss: torch.empty(1 << 60, dtype=torch.int8), "Out of memory"),
    ],
    ids=["non-finite", "memory"],
)
def test_a_failed_update_is_not_applied(fault, message, train, unbroken, tmp_path, monkeypatch):
    loss, calls = step_loss.completion_loss, []

    def failing(*arguments):
        calls.append(1)
        return fault(loss(*arguments)) if len(calls) >= 3 else loss(*arguments)

    monkeypatch.setattr(step_loss, "completion_loss", failing)
    with pytest.raises(aapo.AapoError, match=message):
        train(max_steps=4)
    assert checkpoint_names(tmp_path / "run") == ["step-000002"]
    monkeypatch.setattr(step_loss, "completion_loss", loss)
    runs.assert_same_run(train(max_steps=4), unbroken(max_steps=4))


def test_training_works_off_the_main_thread(train, tmp_path):
    thread = threading.Thread(target=train)
    thread.start()
    thread.join()
    assert len(runs.metrics(tmp_path / "run")) == 1
