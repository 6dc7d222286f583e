"""The user is told which rows and columns were used, and which were not."""

import json

import pytest
from support import runs

from aapo.config.training import TrainSettings
from aapo.data.benchmarks import load_benchmark
from aapo.data.loading import print_problems
from aapo.data.options import ReaderOptions
from aapo.planning.plan import make_plan

Q, METALS = "Which is a liquid?", ["iron", "tin", "mercury"]


def test_no_row_is_dropped_without_a_count_and_a_reason(command, tmp_path):
    runs.write_rows(
        tmp_path / "a.jsonl",
        [
            {"question": "Café?", "answer": "025"},
            {"question": " ", "answer": "1"},
            {"question": "q"},
            {"question": "q", "answer": None},
        ],
    )
    code, printed, notices = command("data", "a.jsonl")
    assert code == 0 and json.loads(printed) == {"prompt": "Café?", "answer": "025"}
    assert "1 row (row 2): the question is empty" in notices and "1 row (row 4): the answer is empty" in notices
    assert "1 row (row 3): the question or the answer is missing" in notices


@pytest.mark.parametrize(
    ("row", "unused"),
    [
        ({"question": "Is Al big?", "rules": "Al is red. Whatever is red is also big.", "answer": "yes"}, "rules"),
        ({"question": "What does this code print when run?", "src": "n = 1; n", "answer": 1}, "src"),
        ({"question": Q, "picks": METALS, "answer": 2}, "picks"),
        ({"question": Q, "pick1": "tin", "pick2": "mercury", "answer": 2}, "pick1, pick2"),
    ],
)
def test_unused_text_columns_are_listed(row, unused, capsys, tmp_path):
    path = str(runs.write_rows(tmp_path / "a.jsonl", [row]))
    listed = f"Text columns that the model does not see: {unused}.\n"
    print_problems(path, ReaderOptions())
    assert listed in capsys.readouterr().err
    assert len(load_benchmark(path, ReaderOptions(), None, None).problems) == 1
    assert listed in capsys.readouterr().err


def test_the_columns_and_a_prompt_are_shown(small, capsys, tmp_path):
    path = runs.write_rows(tmp_path / "a.jsonl", [{"passage": "p", "query": "q", "hint": "h", "n": "3", "gt": 1}])
    columns = "question from query; passage from passage; gold from gt. Text columns that the model does not see: hint."
    print_problems(str(path), ReaderOptions())
    printed, notices = capsys.readouterr()
    assert json.loads(printed) == {"prompt": "p\n\nq", "answer": "1"} and columns in notices
    make_plan(TrainSettings.from_dict({**small, "dataset": path}))
    notices = capsys.readouterr().err
    assert columns in notices and "<|im_start|>user\np\n\nq<|im_end|>\n<|im_start|>assistant\n" in notices
