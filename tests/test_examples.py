"""The scripts in examples/, run on tiny models."""

import re
import runpy
import sys
from pathlib import Path

import pytest
from support import callers, runs, tiny
from transformers import BertConfig, BertForSequenceClassification

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_custom_reward_scores_each_rollout_by_its_word_count(model_folder, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["custom_reward.py", str(model_folder())])
    runpy.run_path(str(EXAMPLES / "custom_reward.py"), run_name="__main__")
    for row in runs.rollouts(tmp_path / "runs/word-count", 10):
        wanted = int(row["question"].split()[-2])
        assert row["reward"] == pytest.approx(1 / (1 + abs(len(row["completion"].split()) - wanted)))


def test_calculator_calls_its_tool_and_repeats_no_problem(caller, tmp_path, monkeypatch):
    model = caller(calls=(callers.call("multiply", a=12, b=34),))
    monkeypatch.setattr(sys, "argv", ["calculator.py", model, "1"])
    problems = runpy.run_path(str(EXAMPLES / "calculator.py"), run_name="__main__")["PROBLEMS"]
    questions = [problem["prompt"][-1]["content"] for problem in problems]
    assert len(set(questions)) == len(questions)
    messages = [message for row in runs.rollouts(tmp_path / "runs/calculator") for message in row["messages"]]
    assert {message["content"] for message in messages if message["role"] == "tool"} == {str(12 * 34)}


def test_own_loop_learns_with_the_public_tensor_functions(capsys):
    runpy.run_path(str(EXAMPLES / "own_loop.py"))
    rewards = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert rewards[0] < 0.35 and rewards[-1] > 0.9


def test_positive_reviews_rewards_the_classifiers_probability(tmp_path, monkeypatch):
    tokenizer = tiny.make_tokenizer(None)
    config = BertConfig(**tiny.SHAPE, vocab_size=len(tokenizer), id2label={0: "NEGATIVE", 1: "POSITIVE"})
    classifier = BertForSequenceClassification(config).eval()
    for part in (tokenizer, classifier):
        part.save_pretrained(tmp_path / "classifier")
    model = tiny.make_model(tmp_path / "gpt2", "gpt2", tokenizer=tokenizer)
    monkeypatch.setattr(sys, "argv", ["positive_reviews.py", str(model), "classifier", "1"])
    runpy.run_path(str(EXAMPLES / "positive_reviews.py"), run_name="__main__")
    for row in runs.rollouts(tmp_path / "runs/positive-reviews"):
        logits = classifier(tokenizer(row["question"] + row["completion"], return_tensors="pt")["input_ids"]).logits
        assert row["reward"] == pytest.approx(logits.softmax(-1)[0, 1].item(), abs=1e-3)


def test_json_extraction_trains_on_both_kinds_and_rewards_exact_json_most(model_folder, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["json_extraction.py", str(model_folder()), "1"])
    extracted = runpy.run_path(str(EXAMPLES / "json_extraction.py"))["extracted"]
    assert {row["dataset"] for row in runs.rollouts(tmp_path / "runs/json-extraction")} == {"people", "trips"}
    replies = ['{\n "a": "x",\n "b": 1\n}', 'Here: {"a": "x", "b": 1}', '{"a": "x", "b": 2}', "x, 1"]
    assert [extracted(reply, {"a": "x", "b": 1})["score"] for reply in replies] == [1, 0.5, 0.25, 0]


def test_door_game_rewards_the_share_of_rooms_that_were_left_by_the_safe_door(caller, tmp_path, monkeypatch):
    model = caller(calls=("red", "blue", "green"))
    monkeypatch.setattr(sys, "argv", ["door_game.py", model, "1"])
    runpy.run_path(str(EXAMPLES / "door_game.py"), run_name="__main__")
    rows = runs.rollouts(tmp_path / "runs/door-game")
    for row in rows:
        texts = [row["question"], *(message["content"] for message in row["messages"])]
        safe_doors = [re.search(r"(\w+) door leads out", text)[1] for text in texts[::2]]
        escaped = sum(
            set(re.findall("red|blue|green", text)) == {door}
            for door, text in zip(safe_doors, texts[1::2], strict=True)
        )
        assert row["reward"] == escaped / 3 and row["turns"] == min(escaped + 1, 3)
    assert any(row["reward"] for row in rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "folder", "call", "reply"),
    [
        ("mcp_tools.py", "mcp", callers.call("count", item="nuts"), "97"),
        ("schema_tool.py", "schema-tool", callers.call("to_metres", length=10, unit="yard"), "9.144"),
    ],
    ids=["mcp", "schema"],
)
def test_a_partners_tool_answers_the_models_calls(name, folder, call, reply, caller, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, caller(calls=(call,)), "1"])
    runpy.run_path(str(EXAMPLES / "partners" / name), run_name="__main__")
    messages = [message for row in runs.rollouts(tmp_path / "runs" / folder) for message in row["messages"]]
    assert {message["content"] for message in messages if message["role"] == "tool"} == {reply}
