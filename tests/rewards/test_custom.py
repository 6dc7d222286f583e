"""Users' own reward functions: their arguments, and their results."""

import asyncio
import math

import pytest
from support import runs

import aapo
from aapo.data.problems import Problem, ProblemSet


@pytest.mark.parametrize("result", [{0: 1.0}, {1.0}, "1"], ids=str)
def test_a_reward_that_returns_no_list_is_an_error(result, score):
    with pytest.raises(aapo.AapoError, match=f"returned a {type(result).__name__}"):
        score("a", reward_funcs=[lambda completions: result])


@pytest.mark.parametrize(
    ("result", "message"),
    [([1.0], "1 values for 2"), ([math.inf, 0], "infinite"), (1.0, "returned 1.0"), (["x", 1], "'x'")],
)
def test_a_bad_result_names_the_function(result, message, score):
    def my_reward(**_):
        return result

    with pytest.raises(aapo.AapoError, match=f"my_reward.*{message}"):
        score("ab", reward_funcs=[my_reward])


def test_an_async_reward_gets_columns_and_chat_messages_even_under_a_running_loop(score):
    async def reward(prompts, completions, completion_ids, level, gold):
        await asyncio.sleep(0)
        assert completions == [[{"role": "assistant", "content": "abc"}]] and prompts[0][0]["content"] == "q"
        return [level[0] + len(completion_ids[0]) + int(gold[0])]

    async def notebook():
        return score(["abc"], prompt=[{"role": "user", "content": "q"}], reward_funcs=[reward])

    assert asyncio.run(notebook()) == [10]


def test_a_reward_that_needs_a_missing_column_is_refused_at_once(score):
    with pytest.raises(aapo.AapoError, match=r"needs 'levle'.*Did you mean 'level'"):
        score("a", reward_funcs=[lambda completions, levle: []])


@pytest.mark.parametrize("lag", [0, 1])
def test_a_reward_that_needs_the_main_thread_is_told_of_max_staleness_only_under_a_lag(lag, train):
    def reward(completions):
        raise ValueError("signal only works in main thread")

    with pytest.raises(aapo.AapoError, match="only works in main thread") as raised:
        train(reward_funcs=[reward], max_staleness=lag)
    assert ("set max_staleness to 0" in str(raised.value)) == bool(lag)


def test_own_rewards_need_no_answer_column(train):
    assert runs.metrics(train(dataset=[{"prompt": "write digits"}]))[0]["grad_norm"] > 0


def test_held_out_rewards_get_the_held_out_rows_columns(train):
    def reward(completions, **columns):
        return columns.get("bonus", [0] * len(completions)) if "index" not in columns else [-1] * len(completions)

    run = train(reward_funcs=[reward], eval_dataset=[{"question": "a", "bonus": 7}])
    assert [row["reward"] for row in runs.rows(run / "evals.jsonl")] == [7, 7]
    assert runs.metrics(run)[0]["reward"] == -1


def test_a_column_that_a_held_out_set_lacks_is_an_error_at_once(make_scorer):
    scorer = make_scorer(reward_funcs=[lambda completions, level: []])
    held_out = {"exam": ProblemSet("exam.csv", [Problem("q", ("1",), {}, 1)])}
    with pytest.raises(aapo.AapoError, match=r"held-out set exam.*needs 'level'"):
        scorer.prepare_for([Problem("q", ("1",), {"level": 1}, 1)], held_out)
