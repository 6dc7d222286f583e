"""Running an episode's calls, whatever the tools do.

Rollouts do not wait for each other. If they did, these tests would block, not just run slowly.
"""

import asyncio
import threading

import pytest
from support import callers, runs


@pytest.fixture
def small(small, with_tools, caller):
    model = caller(calls=tuple(callers.call("add", a=a, b=1) for a in range(5)))
    return small | with_tools | {"model": model, "algorithm": "gpg", "prompts_per_step": 6}


CALL = callers.call("add", a=1, b=2)


def as_add(function):
    """Give the function the name and the docstring of the tool `add`."""
    function.__name__ = "add"
    function.__doc__ = "Add.\n\nArgs:\n    a: One.\n    b: The other."
    return function


def replies(messages):
    return [message["content"] for message in messages if message["role"] == "tool"]


def test_other_rollouts_sample_and_call_while_one_waits_for_its_tool(train):
    calls, enough = [], threading.Event()

    @as_add
    def first_waits(a: int, b: int):
        calls.append(a)
        if len(calls) == 1:
            return enough.wait(20)
        if len(calls) > 8:
            enough.set()
        return True

    rows = runs.rollouts(train(tools=[first_waits], sampling_batch_size=2, prompts_per_step=3))
    assert {reply for row in rows for reply in replies(row["messages"])} == {"True"}


def hangs(a: int, b: int):
    threading.Event().wait()


async def hangs_in_an_await(a: int, b: int):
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
        (hangs_in_an_await, "timed out after 0.2 s"),
        (exits, "SystemExit"),
        (exits_in_the_loop, "exit(3)"),
        (returns_nonsense, "no words"),
    ],
)
def test_whatever_a_tool_does_becomes_an_error_reply_and_is_reported_once(tool, words, run_episode, capsys):
    episode = run_episode(CALL, CALL, "Done.", tools=[as_add(tool)], tool_timeout=0.2)
    assert [words in reply for reply in replies(episode.messages)] == [True, True]
    assert len(episode.failures) == episode.calls == 2 and episode.answer == "Done."
    printed = capsys.readouterr().err
    assert printed.count("The tool 'add' failed with") == 1 and "slows every later step" not in printed


@pytest.mark.parametrize("blocker", [1, 3])
def test_an_async_call_that_blocks_the_loop_is_the_only_one_to_time_out(blocker, train):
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

    run = train(tools=[blocks_once], reward_funcs=[reward], tool_timeout=1, max_steps=2, prompts_per_step=2)
    release.set()
    rows = runs.rollouts(run, 1) + runs.rollouts(run, 2)
    assert sum(row["tool_failures"] for row in rows) == 1 and len(loops) > 10 and len(set(loops)) == 1
    assert {row["reward"] for row in rows} == {1}


@pytest.mark.parametrize("is_async", [False, True])
def test_a_timed_out_call_that_keeps_the_processor_busy_is_named(is_async, run_episode, capsys):
    release = threading.Event()

    def spins(a: int, b: int):
        while not release.is_set():
            pass

    async def spins_in_the_loop(a: int, b: int):
        spins(a, b)

    try:
        run_episode(CALL, tools=[as_add(spins_in_the_loop if is_async else spins)], tool_timeout=0.2)
    finally:
        release.set()
    assert capsys.readouterr().err.count("the tool 'add' timed out but is still running") == 1


@pytest.mark.parametrize("limit", [0, 1])
def test_max_tool_calling_iterations_limits_the_turns(limit, run_episode):
    episode = run_episode(CALL, CALL, CALL, tools=[f"{callers.TOOLS}:add"], max_tool_calling_iterations=limit)
    assert (episode.turns, episode.calls) == (limit + 1, limit)
