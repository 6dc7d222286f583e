"""Rollouts do not wait for each other. These tests would block, not run slowly, if they did."""

import asyncio
import threading
import time

import pytest
from support import callers, runs

from aapo.user_code.event_loop import TimedCall, start_awaiting


@pytest.fixture
def small(small, with_tools, caller):
    model = caller(calls=tuple(callers.call("add", a=a, b=1) for a in range(5)))
    return small | with_tools | {"model": model, "algorithm": "gpg", "prompts_per_step": 6}


def as_add(function):
    function.__name__, function.__doc__ = "add", "Add.\n\nArgs:\n    a: One.\n    b: The other."
    return function


def replies(run):
    return [one["content"] for row in runs.rollouts(run) for one in row["messages"] if one.get("name") == "add"]


def test_other_rows_sample_and_call_while_one_waits(train):
    calls, enough = [], threading.Event()

    @as_add
    def first_waits(a: int, b: int):
        calls.append(a)
        if len(calls) == 1:
            return enough.wait(20)
        if len(calls) > 8:
            enough.set()
        return True

    assert set(replies(train(tools=[first_waits], sampling_batch_size=2))) == {"True"}


def hangs(a: int, b: int):
    threading.Event().wait()


async def hangs_politely(a: int, b: int):
    await asyncio.Event().wait()


def exits(a: int, b: int):
    raise SystemExit(3)


async def exits_in_the_loop(a: int, b: int):
    raise SystemExit(3)


class Unprintable:
    def __str__(self):
        raise ValueError("no words")


def returns_nonsense(a: int, b: int):
    return Unprintable()


@pytest.mark.parametrize(
    ("tool", "words"),
    [
        (hangs, "timed out after 0.2 s"),
        (hangs_politely, "timed out after 0.2 s"),
        (exits, "SystemExit"),
        (exits_in_the_loop, "exit(3)"),
        (returns_nonsense, "no words"),
    ],
)
def test_nothing_that_a_tool_does_ends_the_run(tool, words, train, capsys):
    run = train(tools=[as_add(tool)], tool_timeout=0.2)
    assert replies(run) and all(words in reply for reply in replies(run))
    assert all(row["tool_failures"] == row["tool_calls"] for row in runs.rollouts(run))
    printed = capsys.readouterr().err
    assert printed.count("The tool 'add' failed with") == 1 and "slows every later step" not in printed


@pytest.mark.parametrize("blocker", [1, 3])
def test_an_async_call_that_blocks_costs_one_time_out(blocker, train):
    """The other calls are in the middle of an await or not yet begun, and all use the loop that the first one saw."""
    loops, release = [], threading.Event()

    @as_add
    async def blocks_once(a: int, b: int):
        loops.append(asyncio.get_running_loop())
        if len(loops) == blocker:
            release.wait()
        async with asyncio.timeout(60):
            await asyncio.sleep(0.02)
        return a + b

    async def reward(completions, **_):
        return [float(asyncio.get_running_loop() is loops[0])] * len(completions)

    run = train(tools=[blocks_once], reward_funcs=[reward], tool_timeout=1, max_steps=2)
    release.set()
    rows = runs.rollouts(run, 1) + runs.rollouts(run, 2)
    assert sum(row["tool_failures"] for row in rows) == 1 and len(loops) > 10 and len(set(loops)) == 1
    assert {row["reward"] for row in rows} == {1}


def test_a_blocked_call_that_wakes_up_is_cancelled_and_gives_back_its_lock():
    lock, release, went_on = asyncio.Lock(), threading.Event(), []

    async def blocks():
        async with lock:
            release.wait()
            await asyncio.sleep(0)
            went_on.append(True)

    async def takes_the_lock():
        release.set()
        async with lock:
            return "taken"

    assert not TimedCall(blocks(), 0.1).wait()
    assert start_awaiting(takes_the_lock()).result(20) == "taken" and not went_on


def test_the_time_that_other_calls_hold_the_loop_does_not_count():
    async def holds_it():
        time.sleep(0.1)

    assert all(call.wait() for call in [TimedCall(holds_it(), 0.5) for _ in range(8)])


@pytest.mark.parametrize("is_async", [False, True])
def test_a_call_that_spins_on_is_named(is_async, train, capsys):
    calls, release = [], threading.Event()

    def spins(a: int, b: int):
        calls.append(a)
        is_first = len(calls) == 1
        while is_first and not release.is_set():
            pass

    async def spins_in_the_loop(a: int, b: int):
        spins(a, b)

    try:
        tool = as_add(spins_in_the_loop if is_async else spins)
        train(tools=[tool], tool_timeout=0.3, prompts_per_step=1, max_tool_calling_iterations=1)
    finally:
        release.set()
    assert capsys.readouterr().err.count("the tool 'add' timed out but is still running") == 1
