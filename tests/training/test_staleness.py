"""`max_staleness` with the built-in sampler in the trainer's process."""

import asyncio
import os
import random
import signal
import threading
import time

import pytest
import torch
from support import agents, callers, paper, processes, runs, tiny

import aapo

pytestmark = pytest.mark.end_to_end
FAST = {"learning_rate": 0.02, "reference_cache": None}


def sampled(run, step):
    return [(row["row"], row["completion_ids"]) for row in runs.rollouts(run, step)]


def model_after(run, step, folder):
    assert aapo.cli.main(["export", str(run), "--step", str(step), "--output", str(folder)]) == 0
    return tiny.load_plainly(folder)


def moment(run, step):
    shard = runs.load_file(run / f"checkpoints/step-{step:06d}/shard-00000.safetensors")
    return {name.partition("/")[2]: tensor for name, tensor in shard.items() if name.startswith("exp_avg/")}


@pytest.mark.parametrize("lag", [1, 2])
def test_a_batch_comes_from_the_earlier_weights_and_its_gradient_is_the_methods(lag, train, tmp_path):
    last = lag + 2
    run = train(max_staleness=lag, max_steps=last, save_steps=1, save_total_limit=9, temperature=0.8, **FAST)
    frozen = train("frozen", max_steps=last, temperature=0.8, learning_rate=0)
    assert [sampled(run, step) == sampled(frozen, step) for step in range(1, last + 1)] == [True] * (lag + 1) + [False]

    sampler, model = model_after(run, 1, tmp_path / "old"), model_after(run, last - 1, tmp_path / "new")
    groups, left_out, tokens = runs.groups(run, last), 0, 0
    for rows in groups:
        advantages = torch.tensor(
            paper.advantages([row["reward"] for row in rows], [row["ref_reward"] for row in rows])
        )
        logprobs, mask = paper.logprobs(model, rows, 0.8)
        ratios = (logprobs - paper.logprobs(sampler, rows, 0.8)[0]).detach().exp()
        is_kept = (ratios >= 0.5) & (ratios <= 5)
        (-(logprobs * advantages[:, None] * ratios * is_kept)[mask].sum() / mask.sum() / len(groups)).backward()
        is_trained = mask & (advantages[:, None] != 0)
        left_out, tokens = left_out + (is_trained & ~is_kept).sum().item(), tokens + is_trained.sum().item()
    before, after = moment(run, last - 1), moment(run, last)
    actual = {name: (after[name] - 0.9 * before[name]) * 10 for name in after}
    runs.assert_same_gradient(actual, {name: weight.grad for name, weight in model.named_parameters()}, 1e-3)
    logged = runs.metrics(run)
    assert 0 < left_out < tokens and logged[-1]["masked_ratio"] == pytest.approx(left_out / tokens)
    assert [row["staleness"] for row in logged] == [0, 1, *[lag] * lag]


@pytest.mark.parametrize(
    "changes",
    [
        {"reference_cache": "auto"},
        {"algorithm": "dapo", "skip_equal_prompts": True, "reuse_successes": True, "num_generations": 2},
        {"lora_r": 2, "lora_dropout": 0.3, "dtype": "bfloat16", "beta": 0.1},
        {"reference_update_steps": 2},
        {"margin": "pooled", "algorithm": "grpo", "num_iterations": 2},
    ],
    ids=["cache", "dynamic sampling", "lora", "reference updates", "pooled"],
)
def test_a_run_that_is_stopped_and_extended_equals_an_unbroken_one(changes, train, problems):
    job = FAST | {"max_staleness": 2, "eval_dataset": problems, "eval_steps": 2} | changes
    for steps in (1, 3, 6):
        resumed = train("resumed", max_steps=steps, **job)
    runs.assert_same_run(resumed, train("unbroken", max_steps=6, **job))


def pause():
    time.sleep(random.SystemRandom().choice([0, 0.005, 0.05]))


def noisy(completions, **_):
    first = random.random()
    pause()
    return [len(str(text)) + first * random.random() + torch.rand(1).item() for text in completions]


def add(a: int, b: int) -> int:
    """Add two numbers.

    Args:
        a: The first.
        b: The second.
    """
    pause()
    return a + b


class Draws:
    def on_step_end(self, *_, **__):
        random.random()


async def dawdles(client, question):
    messages = [agents.user(f"{question} {random.randrange(99)}")]
    for _ in range(3):
        await asyncio.sleep(random.SystemRandom().choice([0, 0.05]))
        text = (await agents.ask(client, messages, max_tokens=4)).content
        messages += [{"role": "assistant", "content": text}, agents.user("go on")]
    return len(text)


@pytest.mark.parametrize("kind", ["reward", "tools", "agent"])
def test_the_weights_do_not_depend_on_timing(kind, train, with_tools, caller, monkeypatch):
    monkeypatch.setattr("aapo.sampling.paused._WAIT_BUDGET_SECONDS", 0)
    monkeypatch.setattr("aapo.agents.runner._WAIT_BUDGET_SECONDS", -1)
    chatter = {
        "model": caller(calls=tuple(callers.READABLE[:2])),
        "max_prompt_length": 1000,
        "max_completion_length": 30,
    }
    job = {
        "reward": {"reward_funcs": [noisy], "lora_r": 2, "lora_dropout": 0.2, "callbacks": [Draws()]},
        "tools": with_tools | {"tools": [add], "learning_rate": 1e-4},
        "agent": chatter | {"agent": dawdles, "reward_funcs": [noisy], "learning_rate": 1e-4},
    }[kind]
    job = FAST | {"max_staleness": 2, "max_steps": 4, "prompts_per_step": 2} | job
    runs.assert_same_run(train("first", **job), train("second", **job))


def test_later_batches_are_scored_while_an_earlier_one_waits_but_no_further_ahead(train, command):
    seen, furthest_step = [], threading.Event()

    def reward(completions, trainer_state, **_):
        seen.append(trainer_state.global_step)
        if trainer_state.global_step == 3:
            furthest_step.set()
        if trainer_state.global_step == 1:
            assert furthest_step.wait(20)
            time.sleep(0.2)
            assert max(seen) == 3
        return [len(text) for text in completions]

    run = train(reward_funcs=[reward], max_staleness=2, max_steps=6, algorithm="grpo")
    assert sorted(set(seen)) == [0, 1, 2, 3, 4, 5] and runs.rows(run / "metrics.jsonl")[1]["trainer_idle_share"] > 0.3
    assert "The trainer was idle" in command("status", run)[1]
    assert not [thread for thread in threading.enumerate() if thread.name == "aapo-rollouts"]


def test_a_failure_in_a_later_batch_comes_after_the_steps_before_it_are_trained_and_saved(train, tmp_path):
    def reward(completions, trainer_state, **_):
        if trainer_state.global_step == 3 and not (tmp_path / "mended").exists():
            raise OSError("the judge is down")
        return [len(text) for text in completions]

    job = FAST | {"reward_funcs": [reward], "max_staleness": 2, "max_steps": 6, "save_steps": 0}
    with pytest.raises(aapo.AapoError, match="the judge is down"):
        train(**job)
    assert (tmp_path / "run/checkpoints/step-000003").exists()
    (tmp_path / "mended").touch()
    runs.assert_same_run(train(**job), train("unbroken", **job))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "changes", "number"),
    [(1, {}, signal.SIGKILL), (2, {"algorithm": "dapo"}, signal.SIGTERM), (2, {"fsdp": True}, signal.SIGKILL)],
)
def test_a_killed_run_resumes_bit_for_bit(ranks, changes, number, small, tmp_path):
    job = small | FAST | {"max_staleness": 2, "max_steps": 14, "save_steps": 2, "learning_rate": 3e-3} | changes
    assert processes.finish(processes.start(job | {"output_dir": tmp_path / "unbroken"}, ranks)) == [0] * ranks
    started = processes.start(job | {"output_dir": tmp_path / "run"}, ranks)
    while started[0].is_alive() and not (tmp_path / "run/rollouts/step-000005.jsonl").exists():
        time.sleep(0.005)
    for process in started:
        os.kill(process.pid, number)
    assert processes.finish(started) == [143 if number == signal.SIGTERM else -number] * ranks
    assert processes.finish(processes.start(job | {"output_dir": tmp_path / "run"}, ranks)) == [0] * ranks
    runs.assert_same_run(tmp_path / "run", tmp_path / "unbroken")


def test_a_callback_can_stop_a_run_with_batches_in_flight(train):
    class StopsAtTwo:
        def on_step_end(self, args, state, control, **_):
            control.should_training_stop = state.global_step == 2

    job = FAST | {"max_staleness": 3, "max_steps": 6}
    assert len(runs.metrics(train(callbacks=[StopsAtTwo()], **job))) == 2
    runs.assert_same_run(train(**job), train("unbroken", **job))


def test_the_lag_of_a_run_cannot_change(train):
    train(max_staleness=1)
    with pytest.raises(aapo.AapoError, match=r"max_staleness \(1 -> 2\)"):
        train(max_staleness=2, max_steps=2)
