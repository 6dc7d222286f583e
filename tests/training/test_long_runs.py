"""Whatever ends a run, the last step is saved if the weights are whole; and an unwell run says so as it happens."""

import json
import os
import pty
import signal
import subprocess
import sys

import pytest
import torch
from huggingface_hub import ModelCard
from support import processes, runs, tiny
from transformers import TrainerCallback

import aapo
from aapo.reporting.health import live_warnings
from aapo.training import loop, trainer, update

pytestmark = pytest.mark.end_to_end

TROUBLED = [f"{runs.REWARDS}:troubled"]


def saved_steps(run):
    return sorted(int(path.name[5:]) for path in run.glob("checkpoints/step-*"))


def reported_warnings(run):
    page = (run / "report.html").read_text()
    data = json.loads(page.partition('id="data">')[2].partition("</script>")[0])
    return "\n".join(one["text"] for one in data["warnings"])


def printing(completions, **_):
    print("a line from the reward", flush=True)
    return [len(text) for text in completions]


@pytest.mark.slow
@pytest.mark.parametrize("open_ends", [os.pipe, pty.openpty])
def test_a_run_outlives_the_reader_of_its_output(open_ends, small, tmp_path):
    job = {**small, "max_steps": 3, "output_dir": "run", "reward_funcs": [f"{__file__}:printing"]}
    reader, writer = open_ends()
    command = [*runs.AAPO, "train", runs.write_recipe(tmp_path / "recipe.yaml", job)]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    process = subprocess.Popen(command, stdout=writer, stderr=writer, env=environment)
    os.close(writer)
    os.read(reader, 1)
    os.close(reader)
    assert process.wait(120) == 0
    assert saved_steps(tmp_path / "run") == [3] and (tmp_path / "run/final").is_dir()


@pytest.mark.parametrize("name", ["SIGHUP", "SIGUSR1"])
def test_a_signal_that_would_kill_saves_and_stops_unless_it_is_ignored(name, train, tmp_path, monkeypatch):
    monkeypatch.setenv("TROUBLE", name)
    number = getattr(signal, name)
    before = signal.signal(number, signal.SIG_DFL)
    try:
        with pytest.raises(KeyboardInterrupt):
            train(reward_funcs=TROUBLED, max_steps=4)
        assert '"state": "stopped"' in (tmp_path / "run/report.html").read_text()
        assert saved_steps(tmp_path / "run") == [2] and signal.getsignal(number) == signal.SIG_DFL
        signal.signal(number, signal.SIG_IGN)
        assert saved_steps(train(reward_funcs=TROUBLED, max_steps=4)) == [2, 4]
    finally:
        signal.signal(number, before)


@pytest.mark.parametrize("error", [RecursionError, SystemExit])
@pytest.mark.parametrize(("module", "place", "saved"), [(trainer, "training_examples", 2), (loop, "rollout_rows", 3)])
def test_an_exception_that_is_not_ours_saves_the_last_step(error, module, place, saved, train, tmp_path, monkeypatch):
    whole, original, calls = train("whole", max_steps=4), getattr(module, place), []

    def failing(*arguments):
        calls.append(place)
        if len(calls) == 3:
            raise error
        return original(*arguments)

    monkeypatch.setattr(module, place, failing)
    with pytest.raises(error):
        train(max_steps=4)
    assert saved_steps(tmp_path / "run") == [saved]
    run = train(max_steps=4)
    runs.assert_same_run(run, whole)
    assert "stopped" not in reported_warnings(run)


def test_a_half_applied_step_is_not_saved(train, tmp_path, monkeypatch):
    step = update.Optimiser.step

    def failing(optimiser, norm):
        step(optimiser, norm)
        if optimiser.updates == 5:
            raise ValueError

    monkeypatch.setattr(update.Optimiser, "step", failing)
    with pytest.raises(ValueError):
        train(algorithm="grpo", num_iterations=2, max_steps=4, save_steps=1)
    assert saved_steps(tmp_path / "run") == [1, 2]


@pytest.mark.slow
@pytest.mark.parametrize(("trouble", "fsdp"), [("SIGKILL", False), ("exit", False), ("exit", True)])
def test_the_ranks_that_live_save(trouble, fsdp, small, tmp_path):
    job = {**small, "reward_funcs": TROUBLED, "max_steps": 4, "fsdp": fsdp, "output_dir": tmp_path / "run"}
    assert all(processes.finish(processes.start(job, ranks=2, TROUBLE=trouble)))
    assert saved_steps(tmp_path / "run") == [2]
    assert processes.finish(processes.start(job, ranks=2)) == [0, 0]
    assert processes.finish(processes.start({**job, "output_dir": tmp_path / "whole"}, ranks=2)) == [0, 0]
    runs.assert_same_run(tmp_path / "run", tmp_path / "whole")


class SetsRate(TrainerCallback):
    def __init__(self, event, step, rate, through="optimizer"):
        def set_rate(args, state, control, optimizer, **_):
            if state.global_step == step and through == "args":
                args.learning_rate = rate
            elif state.global_step == step:
                for group in optimizer.param_groups:
                    group["lr"] = rate

        setattr(self, event, set_rate)


@pytest.mark.parametrize("through", ["optimizer", "args"])
@pytest.mark.parametrize("event", ["on_step_begin", "on_step_end", "on_log"])
def test_a_callbacks_learning_rate_holds_even_after_a_resume(event, through, train):
    job = {"lr_scheduler_type": "inverse", "learning_rate": 1e-3}
    two_steps = runs.weights(train("two", max_steps=2, **job) / "final")
    train(max_steps=3, callbacks=[SetsRate(event, 2, 0.0, through)], **job)
    run = train(max_steps=4, **job)
    assert [row["learning_rate"] for row in runs.metrics(run)] == [1e-3, 5e-4, 0, 0]
    torch.testing.assert_close(runs.weights(run / "final"), two_steps, rtol=0, atol=0)


def test_a_callback_can_hold_the_rate_that_the_schedule_has_reached(train):
    run = train(max_steps=3, lr_scheduler_type="linear", callbacks=[SetsRate("on_train_begin", 0, 1e-3)])
    assert [row["learning_rate"] for row in runs.metrics(run)] == [1e-3] * 3


def test_a_changed_learning_rate_outranks_that_of_a_callback(train):
    train(max_steps=2, callbacks=[SetsRate("on_step_end", 1, 5e-4)])
    run = train(max_steps=3, learning_rate=1e-6, allow_changes=True)
    assert [row["learning_rate"] for row in runs.metrics(run)] == [1e-3, 5e-4, 1e-6]


@pytest.mark.parametrize("rate", [100.0, 1e4, 1e10, 1e30, float("inf")])
@pytest.mark.parametrize("save_steps", [1, 2])
def test_weights_that_blow_up_are_not_saved_and_the_last_good_step_is_named(rate, save_steps, train, tmp_path):
    job = {"max_steps": 6, "save_steps": save_steps, "save_total_limit": 1}
    with pytest.raises(aapo.AapoError, match=r"blown up.*last good checkpoint is \S+step-000002.*allow-changes"):
        train(callbacks=[SetsRate("on_step_begin", 2, rate)], **job)
    run = tmp_path / "run"
    assert saved_steps(run) == [2] and not (run / "final").exists() and "blown up" in reported_warnings(run)
    with pytest.raises(aapo.AapoError, match=r"learning_rate \(0.001 -> 0.0001\).*allow-changes"):
        train(learning_rate=1e-4, **job)
    train(learning_rate=1e-4, allow_changes=True, **job)
    assert [row["learning_rate"] for row in runs.metrics(run)] == [1e-3] * 2 + [1e-4] * 4


def dies_at_step_3(completions, trainer_state, **_):
    return [len(text) if trainer_state.global_step < 2 else float("nan") for text in completions]


def test_a_run_stops_once_no_reward_has_applied_for_five_steps(train, tmp_path, capsys):
    with pytest.raises(aapo.AapoError, match="No reward has applied for 5 steps"):
        train(reward_funcs=[dies_at_step_3], max_steps=20)
    assert saved_steps(tmp_path / "run") == [7]
    assert "Warning at step 3: no gradient" in capsys.readouterr().err
    assert "Warning at step 3: no gradient" in reported_warnings(tmp_path / "run")


def test_one_dead_reward_of_two_is_in_the_report_while_the_run_goes_on(train, small, tmp_path, capsys):
    seen = []

    class Reads(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            if state.global_step == 5:
                seen.append(reported_warnings(tmp_path / "run"))

    train(reward_funcs=[*small["reward_funcs"], dies_at_step_3], max_steps=9, callbacks=[Reads()])
    assert "the reward 'dies_at_step_3' has been None or NaN" in seen[0]
    assert capsys.readouterr().err.count("Warning at step 5: the reward 'dies_at_step_3'") == 1


@pytest.mark.parametrize(
    ("late", "words"),
    [({"entropy": 0.1}, "entropy is collapsing"), ({"tool_failures": 2}, "most tool calls fail")],
)
def test_trouble_shows_within_three_steps(late, words):
    well = {"entropy": 2.0, "tool_calls": 2, "tool_failures": 0}
    assert not live_warnings([well] * 50 + [well | late], 3)
    (concern,) = live_warnings([well] * 50 + [well | late] * 3, 3).values()
    assert words in concern


def add(a: int, b: int) -> str:
    """Add.

    Args:
        a: One number.
        b: The other.
    """
    return "9" * 5000


def shout(text: str) -> str:
    """Shout.

    Args:
        text: What to shout.
    """
    return "A" * 5000


def test_a_reply_that_cuts_off_the_rollouts_is_named_as_the_cause(train, with_tools, capsys):
    run = train(**{**with_tools, "tools": [add, shout]}, prompts_per_step=2)
    assert "Warning at step 1: a tool's reply cuts off" in capsys.readouterr().err
    assert "tool's reply cuts off" in reported_warnings(run) and "Most completions are cut" not in reported_warnings(
        run
    )


def test_a_warning_from_the_start_is_in_the_report_until_its_cause_is_gone(train, problems):
    assert "overlaps the training data in 10 rows" in reported_warnings(train(eval_dataset=problems))
    other = [{"question": "what is left?", "answer": "1"}]
    assert "overlaps" not in reported_warnings(train(eval_dataset=other, max_steps=2))


@pytest.mark.parametrize("more", [{}, {"lora_r": 2}])
def test_the_trained_model_has_a_card_of_its_own(more, train, tmp_path):
    model, card = tiny.make_model(tmp_path / "start"), "---\nlicense: mit\nmodel-index: []\n---\nIt scores 99%.\n"
    (model / "README.md").write_text(card)
    final = train(model=model, max_steps=2, **more) / "final"
    ours = ModelCard.load(final / "README.md")
    assert ours.data.license == "mit" and "`start` after 2 steps" in ours.text
    assert "99%" not in ours.content and str(tmp_path) not in ours.content
    assert (final / "README.base.md").read_text() == card
    assert (train("again", model=final, max_steps=1) / "final" / "README.base.md").read_text() == card
