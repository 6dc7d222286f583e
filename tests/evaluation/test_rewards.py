"""`aapo eval` with rewards: their scores, their samples, comparisons, and edits that make stored scores stale."""

import json
import threading
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from statistics import fmean

import pytest
import torch
from scipy import stats
from support import runs, tiny
from transformers import AutoConfig, AutoModelForSequenceClassification

import aapo
from aapo.evaluation.table import results_table

DIGITS = f"{runs.REWARDS}:digits"


@pytest.fixture
def prompts(tmp_path):
    return runs.write_rows(tmp_path / "prompts.jsonl", [{"prompt": f"say {at}", "level": at} for at in range(6)])


@pytest.fixture
def score(evaluate, prompts):
    return partial(evaluate, benchmarks=prompts, num_generations=2, system_prompt=None)


def samples(results, name="prompts"):
    return runs.rows(f"{results['output_dir']}/samples/{name}.jsonl")


def by_problem(rows, value):
    return [fmean(value(row) for row in rows if row["problem"] == at) for at in sorted({r["problem"] for r in rows})]


def count_digits(row):
    return sum(map(str.isdigit, row["completion"])) / 4


def t_interval(values):
    low, high = stats.ttest_1samp(values, 0).confidence_interval()
    return pytest.approx({"value": fmean(values), "low": low, "high": high})


def leveled(completions, level, trainer_state, log_metric, log_extra, **_):
    log_metric("mean_level", fmean(level))
    log_metric("better", 2)
    log_extra("doubled", [2 * one for one in level])
    return [one + trainer_state.global_step / trainer_state.max_steps for one in level]


def test_the_total_and_each_part_are_scored_without_golds_or_a_maths_prompt(score, tmp_path):
    results = score(reward_funcs=[DIGITS, leveled], reward_weights=[2, -1])
    scores, rows = results["benchmarks"]["prompts"], samples(results)
    assert scores["rewards/digits"] == t_interval(by_problem(rows, count_digits))
    assert scores["reward"] == t_interval(by_problem(rows, lambda row: 2 * count_digits(row) - row["problem"]))
    assert [row["rewards"] for row in rows] == [{"digits": count_digits(r), "leveled": r["problem"]} for r in rows]
    assert rows[0]["prompt"] == "<|im_start|>user\nsay 0<|im_end|>\n<|im_start|>assistant\n"
    assert "pass@1" not in scores and "better" not in scores
    assert (scores["mean_level"], scores["logged/better"], rows[-1]["doubled"]) == (2.5, 2, 10)
    assert json.loads((tmp_path / "eval/results.json").read_text()) == results
    table = " ".join(results_table(results).split())
    assert "prompts reward" in table and "rewards/leveled 2.500" in table and "mean_level 2.5" in table


def test_a_sample_without_a_reward_is_left_out_and_counted(score):
    def odd(level, **_):
        return [5.0 if one % 2 else None for one in level]

    def never(completions, **_):
        return [None] * len(completions)

    results = score(reward_funcs=[odd, never])
    scores = results["benchmarks"]["prompts"]
    assert (scores["reward"]["value"], scores["rewards/never"]) == (5, None)
    assert scores["unscored"] == {"reward": 6, "rewards/odd": 6, "rewards/never": 12}
    assert "reward has no value for 6 samples" in results_table(results)


def test_two_models_get_a_paired_difference_of_each_reward(score, model_folder, tmp_path):
    score = partial(score, reward_funcs=[DIGITS, "repetition_penalty"], reward_weights=[3, 0])
    other = score("other", model_folder(seed=1))
    by_model, by_folder = (score(against=rival) for rival in (model_folder(seed=1), tmp_path / "other"))
    compared = by_model["against"]["benchmarks"]["prompts"]
    assert compared == by_folder["against"]["benchmarks"]["prompts"]
    ours, theirs = (by_problem(samples(one), count_digits) for one in (by_model, other))
    gaps = [a - b for a, b in zip(ours, theirs, strict=True)]
    assert compared["differences"]["rewards/digits"] == t_interval(gaps)
    assert compared["differences"]["reward"] == compared["difference"] == t_interval([3 * gap for gap in gaps])
    assert compared["better"] == [at for at, gap in enumerate(gaps) if gap > 0]
    assert compared["reward"] == other["benchmarks"]["prompts"]["reward"]
    assert f"{fmean(gaps):+.3f}" in results_table(by_model)
    with pytest.raises(aapo.AapoError, match="not scored with the same rewards"):
        score("reweighted", reward_weights=[1, 0], against=tmp_path / "other")


def test_an_edited_reward_or_column_never_gets_stored_scores(score, model_folder, prompts, tmp_path):
    def write(factor):
        code = f"K = {factor}\n\ndef mine(level, **_):\n    return [K * one for one in level]\n"
        (tmp_path / "mine.py").write_text(code)

    def in_default_folder():
        results = aapo.evaluate(model_folder(), prompts, reward_funcs="mine.py:mine", max_completion_length=2)
        return results["benchmarks"]["prompts"]["reward"]["value"]

    write(1)
    score(reward_funcs="mine.py:mine")
    assert in_default_folder() == 2.5
    write(2)
    assert in_default_folder() == 5
    with pytest.raises(aapo.AapoError, match=r"the reward function 'mine' \(in K\)"):
        score(reward_funcs="mine.py:mine")
    write(1)
    runs.write_rows(prompts, [{**row, "level": 0} for row in runs.rows(prompts)])
    with pytest.raises(aapo.AapoError, match="what the rewards read in prompts"):
        score(reward_funcs="mine.py:mine")


def test_a_reward_that_failed_before_any_sample_was_stored_can_be_fixed_in_the_same_folder(score):
    with pytest.raises(aapo.AapoError, match="ZeroDivisionError"):
        score(reward_funcs=[lambda completions, **_: 1 / 0])
    assert score(reward_funcs=DIGITS)["benchmarks"]["prompts"]["problems"] == 6


def test_named_benchmarks_share_columns_and_a_reward_may_apply_to_some(score, prompts, problems):
    def compute_score(data_source, solution_str, ground_truth, level):
        return {"score": len(data_source), "has_level": level is not None}

    benchmarks = {"chat": prompts, "sum": {"path": problems, "answer_column": "index"}}
    settings = {"reward_funcs": [compute_score, "cosine"], "cosine_min_value_wrong": -3, "cosine_max_value_wrong": -3}
    results = score(benchmarks=benchmarks, reward_datasets={"cosine": ["sum"]}, **settings)
    chat, sums = results["benchmarks"].values()
    assert (chat["reward"]["value"], chat["has_level"], sums["has_level"]) == (4, 1, 0)
    assert "rewards/cosine" not in chat and "pass@1" not in chat and "pass@1" in sums
    assert {row["reward"] for row in samples(results, "sum") if not row["correct"]} == {0}
    assert results["settings"]["benchmarks"]["sum"] == {"path": str(problems), "answer_column": "index"}
    with pytest.raises(aapo.AapoError, match="Did you mean 'sum'"):
        score("typo", benchmarks=benchmarks, reward_datasets={"cosine": ["sums"]}, **settings)
    with pytest.raises(aapo.AapoError, match="needs 'level', which is not a column"):
        score("lacking", benchmarks=problems, reward_funcs=[leveled])
    with pytest.raises(aapo.AapoError, match="benchmarks cannot be"):
        score("empty", benchmarks={})


@pytest.mark.slow
def test_a_loaded_reward_model_and_a_judge_leave_only_plain_values_and_no_key(
    score, model_folder, tmp_path, monkeypatch
):
    class Judge(BaseHTTPRequestHandler):
        def do_POST(self):
            asked = self.rfile.read(int(self.headers["Content-Length"])).decode()
            reply = "No idea." if "say 0" in asked else f"{self.headers['Authorization']}\nScore: 7"
            body = json.dumps({"choices": [{"message": {"content": reply}, "finish_reason": "stop"}]}).encode()
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    monkeypatch.setenv("AAPO_JUDGE_API_KEY", "made-up-key")
    classifier = AutoModelForSequenceClassification.from_config(
        AutoConfig.from_pretrained(model_folder(), num_labels=1)
    )
    tokenizer = tiny.make_tokenizer()
    with ThreadingHTTPServer(("127.0.0.1", 0), Judge) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        judge = {
            "judge_url": f"http://127.0.0.1:{server.server_port}/v1",
            "judge_model": "m",
            "judge_rubric": "Be kind.",
        }
        results = score(reward_funcs=[classifier, "judge"], reward_processing_classes=[tokenizer, None], **judge)
        server.shutdown()
    scores, row = results["benchmarks"]["prompts"], samples(results)[-1]
    assert scores["rewards/judge"]["value"] == pytest.approx(0.7)
    assert (scores["unscored"]["reward"], scores["judge_no_verdict"]) == (2, pytest.approx(1 / 6))
    ids = tokenizer(f"{row['prompt']}{row['completion']}<|im_end|>\n", return_tensors="pt")["input_ids"]
    with torch.no_grad():
        assert row["reward"] == pytest.approx(classifier.eval()(ids).logits.item() + 0.7, abs=1e-5)
    assert json.loads((tmp_path / "eval/results.json").read_text()) == results
    assert not any("made-up-key" in path.read_text() for path in (tmp_path / "eval").rglob("*.json*"))
