"""When rewards are called. Each overlap is shown by a barrier that calls in turn could never pass."""

import asyncio
import threading

import pytest
from support import rewards, runs

import aapo


@pytest.fixture
def plain_run(train):
    return train("plain", reward_funcs=[rewards.digits], max_steps=2)


def test_a_plain_function_gets_each_whole_batch_on_the_main_thread(train):
    calls = []

    def digits(completions):
        calls.append((len(completions), threading.current_thread()))
        return rewards.digits(completions)

    train(reward_funcs=[digits])
    assert calls == [(12, threading.main_thread())] * 2


def test_an_async_function_scores_the_policy_and_the_reference_at_once(train, plain_run):
    both_batches = asyncio.Barrier(2)

    async def digits(completions):
        assert len(completions) == 12
        await asyncio.wait_for(both_batches.wait(), 20)
        return rewards.digits(completions)

    runs.assert_same_run(train(reward_funcs=[digits], max_steps=2), plain_run)


def test_with_concurrent_rewards_all_groups_are_scored_at_once(train, plain_run):
    all_groups = threading.Barrier(6, timeout=20)

    def digits(completions):
        assert len(completions) == 4
        all_groups.wait()
        return rewards.digits(completions)

    runs.assert_same_run(train(reward_funcs=[digits], max_steps=2, concurrent_rewards=True), plain_run)


def test_dynamic_sampling_keeps_the_same_groups_with_concurrent_rewards(train):
    job = {"algorithm": "dapo", "reward_funcs": [rewards.sparse], "max_completion_length": 5, "max_steps": 2}
    run = train(**job, concurrent_rewards=True)
    runs.assert_same_run(run, train("plain", **job))
    assert max(row["sampled_prompts"] for row in runs.metrics(run)) > 3


def test_a_function_that_fails_in_the_background_stops_the_run_with_its_step_saved(train, tmp_path, monkeypatch):
    monkeypatch.setenv("TROUBLE", "raise")
    with pytest.raises(aapo.AapoError, match="'troubled' raised ZeroDivisionError"):
        train(reward_funcs=[rewards.troubled], concurrent_rewards=True, max_steps=4)
    assert (tmp_path / "run/checkpoints/step-000002").is_dir()
