"""What reward functions log, in TRL's way and in verl's."""

import asyncio
from statistics import fmean

import numpy
import pytest
from support import runs

import aapo


def talkative(completions, log_metric, log_extra):
    lengths = [len(text) for text in completions]
    log_metric("mean_characters", fmean(lengths))
    for value in (1, 2, float("nan")):
        log_metric("twice", numpy.float32(value))
    log_extra("characters", numpy.array(lengths))
    log_extra("odd", [{"nan": float("nan")}] * len(lengths))
    return lengths


def test_logs_land_under_their_own_names_and_cover_only_the_policys_completions(train):
    run = train(reward_funcs=[talkative], eval_dataset=[{"question": "a"}, {"question": "b"}])
    rows, (metrics,) = runs.rollouts(run), runs.metrics(run)
    assert all(row["characters"] == len(row["completion"]) and row["odd"] == {"nan": None} for row in rows)
    assert metrics["mean_characters"] == pytest.approx(fmean(len(row["completion"]) for row in rows))
    assert metrics["twice"] == 1.5
    held_out = runs.rows(run / "evals/step-000001-data.jsonl")
    assert runs.rows(run / "evals.jsonl")[-1]["mean_characters"] == fmean(row["characters"] for row in held_out)


def test_a_logged_name_never_replaces_one_of_ours(train):
    def clashing(completions, **kwargs):
        for name in ("loss", "step", "tool_calls"):
            kwargs["log_metric"](name, -7)
        kwargs["log_extra"]("advantage", ["x"] * len(completions))
        return [len(text) for text in completions]

    run = train(reward_funcs=[clashing], eval_dataset=[{"question": "a"}])
    (metrics,), row = runs.metrics(run), runs.rollouts(run)[0]
    assert metrics["logged/loss"] == metrics["logged/step"] == metrics["logged/tool_calls"] == -7 != metrics["loss"]
    assert row["logged/advantage"] == "x" and isinstance(row["advantage"], float)
    assert [summary["step"] for summary in runs.rows(run / "evals.jsonl")] == [0, 1]


@pytest.mark.parametrize(("values", "message"), [([1], "1 values of 'x' for 2"), ("ab", "takes a list")])
def test_a_column_must_have_a_value_for_each_completion(values, message, score):
    with pytest.raises(aapo.AapoError, match=message):
        score("ab", reward_funcs=[lambda completions, log_extra: log_extra("x", values) or [0, 0]])


def compute_score(data_source, solution_str, ground_truth, extra_info=None):
    hits = sum(character in ground_truth["wanted"] for character in solution_str)
    return {"score": hits * extra_info["scale"], "acc": hits > 0, "pred": f"{data_source}:{solution_str}"}


def test_verls_function_gets_verls_row_and_its_dict_is_logged(train):
    row = {
        "data_source": "letters",
        "prompt": [{"role": "user", "content": "go"}],
        "reward_model": {"style": "rule", "ground_truth": {"wanted": ["a", "b"]}},
        "extra_info": {"scale": 0.5},
    }
    run = train(reward_funcs=[compute_score], dataset=[row])
    rows = runs.rollouts(run)
    hits = [row["completion"].count("a") + row["completion"].count("b") for row in rows]
    assert [row["rewards"]["compute_score"] for row in rows] == [count / 2 for count in hits] and any(hits)
    assert all(row["pred"] == f"letters:{row['completion']}" for row in rows)
    assert runs.metrics(run)[0]["acc"] == pytest.approx(fmean(count > 0 for count in hits))
    with pytest.raises(aapo.AapoError, match="the column 'extra_info'"):
        train(reward_funcs=[compute_score], dataset=[{**row, "extra_info": {"scale": 1}}], max_steps=2)


def test_verls_function_may_return_a_number_be_async_and_read_other_data(score):
    async def later(solution_str, ground_truth, level, **kwargs):
        await asyncio.sleep(0)
        assert kwargs == {"data_source": None, "extra_info": {}}
        return (solution_str == ground_truth) * level

    assert score(["4", "5"], reward_funcs=[later]) == [3, 0]


@pytest.mark.parametrize("result", [{"acc": 1}, "good", [1.0], float("inf")], ids=str)
def test_a_bad_result_of_verls_function_says_what_to_return(result, score):
    with pytest.raises(aapo.AapoError, match='under "score"'):
        score("a", reward_funcs=[lambda solution_str: result])


def test_verls_ground_truth_is_the_answer_as_it_is_stored(train):
    golds, received = [{"name": "bob"}, ["a", "b"], "so the answer is 42", 7], []
    rows = [{"system": "be brief", "question": f"q{number}", "answer": gold} for number, gold in enumerate(golds)]
    job = {"prompts_per_step": 4, "shuffle_dataset": False, "margin": "none"}
    train(dataset=rows, reward_funcs=[lambda solution_str, ground_truth: received.append(ground_truth) or 0], **job)
    assert received[::4] == golds
