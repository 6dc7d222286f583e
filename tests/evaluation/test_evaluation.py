"""`aapo eval` on tiny models: its scores, resuming, and comparing two models."""

import json
import statistics
from functools import partial
from pathlib import Path

import pytest
from support import runs, tiny

import aapo
from aapo.config.evaluation import EvalSettings
from aapo.data.benchmarks import PAPER_SUITE
from aapo.evaluation.identity import evaluation_identity
from aapo.sampling.native.sampler import NativeSampler

RELEASED = Path(__file__).parents[1] / "stored/v1/eval/eval.json"


def test_scores_are_reproducible_and_follow_from_the_saved_samples(evaluate, tmp_path):
    results = evaluate(grade_truncated="any")
    scores, samples = results["benchmarks"]["problems"], runs.rows(tmp_path / "eval/samples/problems.jsonl")
    verdicts = aapo.grade([row["completion"] for row in samples], [row["answer"] for row in samples])
    assert len(samples) == 160 and 0 < scores["pass@1"]["value"] == pytest.approx(statistics.mean(verdicts))
    assert scores["pass@16"]["value"] == len({row["problem"] for row in samples if row["correct"]}) / 10
    assert scores["truncated"]["value"] == pytest.approx(statistics.mean(not row["finished"] for row in samples))
    for name in ("pass@1", "pass@8", "majority", "length", "truncated"):
        assert scores[name]["low"] <= scores[name]["value"] < scores[name]["high"]
    assert json.loads((tmp_path / "eval/results.json").read_text()) == results
    recorded = {**results["settings"], "output_dir": tmp_path / "again"}
    assert aapo.evaluate(**recorded)["benchmarks"] == results["benchmarks"] != evaluate("other", seed=1)["benchmarks"]


def test_the_last_number_of_a_cut_off_sample_is_not_its_answer(evaluate, tmp_path):
    evaluate("marked")
    evaluate("any", grade_truncated="any")
    marked, lenient = (runs.rows(tmp_path / name / "samples/problems.jsonl") for name in ("marked", "any"))
    assert any(row["correct"] and not row["finished"] for row in lenient)
    assert [row["correct"] for row in marked] == [row["correct"] and row["finished"] for row in lenient]
    with pytest.raises(aapo.AapoError, match=r"grade_truncated \('any' -> 'marked'\)"):
        evaluate("any")


def test_an_evaluation_from_before_the_cut_off_rule_resumes_under_the_old_rule(evaluate, tmp_path):
    whole, marker = evaluate(grade_truncated="any"), tmp_path / "eval/eval.json"
    record, released = (json.loads(path.read_text()) for path in (marker, RELEASED))
    for part in ("identity", "settings"):
        record[part] = {name: record[part][name] for name in released[part]}
    marker.write_text(json.dumps({name: record[name] for name in released}))
    log = tmp_path / "eval/samples/problems.jsonl"
    for _ in range(2):  # The second time, the record is one that this release wrote.
        log.write_text("".join(log.read_text().splitlines(keepends=True)[:16]))
        assert evaluate()["benchmarks"] == whole["benchmarks"]
    with pytest.raises(aapo.AapoError, match="grade_truncated"):
        evaluate(grade_truncated="marked")


def test_newer_settings_join_the_identity_only_where_they_are_changed(evaluate):
    released = json.loads(RELEASED.read_text())
    settings = EvalSettings.from_dict(released["settings"])
    assert evaluation_identity(settings, released["identity"]["model"]) == released["identity"]
    evaluate(num_generations=1)
    with pytest.raises(aapo.AapoError, match=r"chat_template \(None -> 'none'\)"):
        evaluate(num_generations=1, chat_template="none")


def test_evaluation_gives_the_grader_the_question(evaluate, monkeypatch):
    monkeypatch.setattr("aapo.prompts.codec.PromptCodec.decode", lambda *_: "\\boxed{\\sqrt{8}}")
    rows = [{"question": question, "answer": "2\\sqrt{2}"} for question in ("simplify $\\sqrt{8}$", "how long?")]
    (scores,) = evaluate(benchmarks=rows, num_generations=1)["benchmarks"].values()
    assert scores["pass@1"]["value"] == 0.5


def test_an_interrupted_evaluation_samples_only_what_is_missing(evaluate, tmp_path, monkeypatch):
    whole, log = evaluate(), tmp_path / "eval/samples/problems.jsonl"
    content = log.read_text()
    log.write_text("".join(content.splitlines(keepends=True)[:70]) + '{"problem": 4, "sam')
    asked, stream = [], NativeSampler.stream
    monkeypatch.setattr(NativeSampler, "stream", lambda self, *a: asked.append(len(a[0])) or stream(self, *a))
    assert evaluate() == whole == evaluate()
    assert asked == [6] and log.read_text() == content
    with pytest.raises(aapo.AapoError, match=r"temperature \(1.0 -> 0.5\)"):
        evaluate(temperature=0.5)


def test_two_models_are_compared_problem_by_problem(evaluate, model_folder, tmp_path):
    evaluate = partial(evaluate, grade_truncated="any")  # A random model seldom stops.
    other = evaluate("other", model_folder(seed=1))["benchmarks"]["problems"]["pass@1"]["value"]
    by_model, by_folder = (evaluate(against=rival) for rival in (model_folder(seed=1), tmp_path / "other"))
    compared = by_model["against"]["benchmarks"]["problems"]
    assert compared == by_folder["against"]["benchmarks"]["problems"]
    assert compared["difference"]["value"] == pytest.approx(
        by_model["benchmarks"]["problems"]["pass@1"]["value"] - other
    )
    assert compared["better"] or compared["worse"]
    with pytest.raises(aapo.AapoError, match="same problems in"):
        evaluate("fewer", limit=3, against=tmp_path / "other")


def test_the_suite_and_its_average_from_a_local_folder(command, model_folder, data):
    flags = ["--data-dir", data, "--limit", "3", "--max-completion-length", "4", "--num-generations", "2"]
    code, printed, shown = command("eval", model_folder(), "--benchmarks", "paper,GSM8K,MATH-500", *flags)
    results = json.loads(printed)
    assert code == 0 and list(results["benchmarks"]) == [*PAPER_SUITE, "gsm8k"]
    scores = [results["benchmarks"][name]["pass@2"]["value"] for name in PAPER_SUITE]
    assert results["average"]["pass@2"]["value"] == pytest.approx(statistics.mean(scores))
    assert "average of the five" in shown and "cut off" in shown


def test_a_built_in_benchmark_is_loaded_from_the_hub(evaluate, monkeypatch):
    calls = []
    monkeypatch.setattr(
        "datasets.load_dataset", lambda *a, **k: calls.append((a[0], k["split"])) or [{"problem": "q", "answer": "025"}]
    )
    assert evaluate(benchmarks="aime24")["benchmarks"]["aime24"]["problems"] == 1
    assert calls == [("HuggingFaceH4/aime_2024", "train")]


def test_completions_stop_at_the_models_context(evaluate, model_folder, tmp_path):
    rows = [{"question": "a" * size, "answer": "1"} for size in (15, 60)]
    results = evaluate(
        model=model_folder("gpt2", max_position_embeddings=40), benchmarks=rows, max_completion_length=32768
    )
    assert list(results["benchmarks"]["data"]["left_out"].values()) == [1]
    assert max(row["length"] for row in runs.rows(tmp_path / "eval/samples/data.jsonl")) == 40 - 15 - 19


def test_evaluation_adds_no_second_start_token(evaluate, tmp_path, monkeypatch):
    model = tiny.make_model(tmp_path / "model", tokenizer=tiny.make_tokenizer("<s>" + tiny.CHATML, adds_start=True))
    prompts, stream = [], NativeSampler.stream
    monkeypatch.setattr(NativeSampler, "stream", lambda self, *a: prompts.extend(a[0]) or stream(self, *a))
    evaluate(model=model)
    assert [request.prompt.count(tiny.START) for request in prompts] == [1] * 10
