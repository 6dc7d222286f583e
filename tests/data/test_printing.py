"""`aapo data` prints whatever training accepts, and training hands structured targets to a reward intact."""

import csv
import io
import json
import sys

import pytest
from support import runs

from aapo.config.data import DataSettings
from aapo.config.reading import build_reader_options
from aapo.config.training import TrainSettings
from aapo.data.loading import print_problems
from aapo.errors import AapoError
from aapo.planning.plan import make_plan

PERSON = {"name": "Zoë", "age": 36, "height": 1.5, "pets": [{"kind": "cat"}], "email": None}
CHAT = [{"role": "user", "content": "who?"}]
ONLY_FOR_OWN_REWARDS = {
    "no gold": ({"prompt": "who?", "context": "hidden"}, ""),
    "null": ({"question": "who?", "answer": None}, ""),
    "chat": ({"messages": CHAT}, ""),
    "object": ({"prompt": "who?", "answer": PERSON}, PERSON),
    "objects": ({"prompt": "who?", "target": [PERSON]}, [PERSON]),
    "text": ({"prompt": "who?", "answer": json.dumps(PERSON)}, json.dumps(PERSON)),
    "verl": ({"prompt": CHAT, "reward_model": {"ground_truth": PERSON}}, PERSON),
    "reply": ({"messages": [*CHAT, {"role": "assistant", "content": json.dumps(PERSON)}]}, json.dumps(PERSON)),
    "proof": ({"problem": "Prove that 2 > 1.", "answer": "proof"}, "proof"),
}


@pytest.fixture
def show(capsys):
    def run(source, **values):
        settings = DataSettings.from_dict({"source": source, **values})
        capsys.readouterr()
        print_problems(settings.source, build_reader_options(settings), settings.needs_answer_in)
        return [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    return run


@pytest.mark.parametrize("case", ONLY_FOR_OWN_REWARDS)
def test_rows_that_accuracy_cannot_use_are_printed_as_an_own_reward_gets_them(case, command, small, tmp_path):
    row, answer = ONLY_FOR_OWN_REWARDS[case]
    path = runs.write_rows(tmp_path / "a.jsonl", [row])
    (trained,) = make_plan(TrainSettings.from_dict({**small, "dataset": path})).data.problems
    code, printed, notices = command("data", path)
    assert (code, json.loads(printed)) == (0, {"prompt": trained.prompt, "answer": answer})
    assert "accuracy reward cannot use this data" in notices


def test_a_named_reward_decides_which_rows_are_kept_and_what_the_prompt_is(command, show, tmp_path):
    rows = [{"prompt": "q", "context": "c", "answer": answer} for answer in ("1", None, {"label": "x", "n": 2})]
    path = runs.write_rows(tmp_path / "a.jsonl", rows)
    _, printed, notices = command("data", path)
    assert len(printed.splitlines()) == 2 and "accuracy reward cannot use 1 row (row 2)" in notices
    assert show(path, reward_funcs="mine.py:f") == [{"prompt": "q", "answer": row["answer"] or ""} for row in rows]
    assert show(path, reward_funcs="mine.py:f,accuracy") == [{"prompt": "q", "answer": gold} for gold in "1x"]
    assert [line["prompt"] for line in show(path, reward_funcs="format")] == ["c\n\nq"] * 3
    assert len(show(path, reward_funcs="judge")) == 3
    with pytest.raises(AapoError, match="Did you mean 'accuracy'"):
        show(path, reward_funcs="acuracy")


def test_named_sources_and_an_environments_rows(show, tmp_path):
    runs.write_rows(tmp_path / "a.jsonl", [{"question": "q", "answer": 1}, {"question": "r"}])
    runs.write_rows(tmp_path / "b.jsonl", [{"word": "w"}])
    mapping = "{sums: a.jsonl, words: {path: b.jsonl, prompt_template: 'Spell {word}'}}"
    expected = [
        {"prompt": "q", "answer": "1", "dataset": "sums"},
        {"prompt": "Spell w", "answer": "", "dataset": "words"},
    ]
    assert show(mapping) == expected
    assert show(mapping, reward_funcs="accuracy,mine.py:f", reward_datasets={"accuracy": "sums"}) == expected
    assert show("b.jsonl", environment_factory="mine.py:Game") == [{"prompt": "", "answer": ""}]


@pytest.mark.parametrize(
    ("encoding", "shown"), [("utf-8", "Café 中"), ("ascii", r"Caf\u00e9"), ("cp1252", r"Caf\u00e9")]
)
def test_accents_are_readable_in_utf8_and_nothing_can_drive_the_terminal(
    encoding, shown, command, tmp_path, monkeypatch
):
    question = "Café 中 \x1b[2J \x9b \x85 \u2028 \u202e \ud83d \U000e0001 end"
    runs.write_rows(tmp_path / "a.jsonl", [{"question": question, "answer": "1"}])
    stdout = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stdout)
    assert command("data", "a.jsonl")[0] == 0
    line = stdout.buffer.getvalue().decode().removesuffix("\n")
    assert shown in line and line.isprintable() and json.loads(line)["prompt"] == question


def test_the_command_does_not_import_torch(tmp_path):
    runs.write_rows(tmp_path / "a.jsonl", [{"prompt": "who?", "answer": PERSON}])
    code = "import sys, aapo.cli, aapo.config.data; "
    code += "sys.exit(aapo.cli.main(['data', 'a.jsonl']) or 'torch' in sys.modules)"
    result = runs.run_command([sys.executable, "-c", code])
    assert result.returncode == 0, result.stderr


def test_training_hands_a_structured_target_to_the_reward_intact(train, tmp_path):
    targets = [PERSON, [PERSON], json.dumps(PERSON), {"value": 3, "unit": "m"}, ["a", "b"], {}, None]
    rows = [{"prompt": f"who is {at}?", "answer": target} for at, target in enumerate(targets)]
    with (tmp_path / "a.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([["prompt", "answer"], ["who is 7?", json.dumps(PERSON)]])
    seen = {}

    def reward(prompts, answer, **_):
        seen.update(zip(prompts, answer, strict=True))
        return [0.0] * len(prompts)

    dataset = {"lines": runs.write_rows(tmp_path / "a.jsonl", rows), "table": tmp_path / "a.csv"}
    train(dataset=dataset, reward_funcs=[reward], prompts_per_step=8, max_completion_length=2, algorithm="gpg")
    assert [json.dumps(seen[f"who is {at}?"]) for at in range(8)] == list(
        map(json.dumps, [*targets, json.dumps(PERSON)])
    )


def test_a_recipe_stands_for_its_datasets_as_it_reads_them(command, tmp_path):
    rows = runs.write_rows(tmp_path / "rows.jsonl", [{"text": "one"}])
    datasets = {"a": {"path": rows, "prompt_template": "add {text}"}, "b": rows}
    recipe = {"model": "m", "dataset": datasets, "prompt_template": "say {text}", "reward_funcs": ["mine.py:f"]}
    code, output, _ = command("data", runs.write_recipe(tmp_path / "mix.yaml", recipe))
    printed = [(row["dataset"], row["prompt"]) for row in map(json.loads, output.splitlines())]
    assert code == 0 and printed == [("a", "add one"), ("b", "say one")]
    assert "sets no dataset" in command("data", runs.write_recipe(tmp_path / "mix.yaml", {"model": "m"}))[2]
