"""The `aapo grade` command, and the arguments of `aapo.grade`."""

import json

import pytest
from support import runs

import aapo
from aapo.grading.grader import Grader


def test_the_command_keeps_rows_and_adds_a_verdict(command, tmp_path):
    table = (
        'Results\r\nID; Completion ;Answer\r\n1;"so\r\n\\boxed{25}";025\r\n\r\n'
        "2;;3\r\n3;é 4;\r\n4;\\boxed{9^{9^{9^9}}};2\r\n"
    )
    (tmp_path / "in.csv").write_bytes(table.encode("utf-16"))
    code, _, notices = command("grade", "in.csv", "--output", "out.jsonl", "--grader-timeout", "1")
    graded = runs.rows(tmp_path / "out.jsonl")
    assert code == 0 and [row["correct"] for row in graded] == [True, False, False, False]
    assert graded[0] == {"ID": "1", "Completion": "so\n\\boxed{25}", "Answer": "025", "correct": True}
    assert "1 of 4 correct (25.0%); 1 timed out" in notices and "because the answer is empty" in notices


def test_the_command_overwrites_no_file_when_its_input_is_bad(command, tmp_path, monkeypatch):
    runs.write_rows(tmp_path / "in.jsonl", [{"completion": "1", "answer": 1}, {"answer": 2}])
    (tmp_path / "out.jsonl").write_text("kept")
    assert "in.jsonl, row 2: no completion column" in command("grade", "in.jsonl", "--output", "out.jsonl")[2]
    assert "is the input" in command("grade", "in.jsonl", "--output", "in.jsonl")[2]
    monkeypatch.setenv("HOME", str(tmp_path))
    assert "is the input" in command("grade", "~/in.jsonl", "--output", "~/in.jsonl")[2]
    assert (tmp_path / "out.jsonl").read_text() == "kept"


def test_the_command_reads_a_question_column(command, tmp_path):
    copy = {"completion": "\\boxed{\\sqrt{50}}", "answer": "5\\sqrt2"}
    asked = ["Simplify $\\sqrt{50}$.", [{"role": "user", "content": "Simplify $\\sqrt{50}$."}], None]
    runs.write_rows(tmp_path / "in.jsonl", [{**copy, "question": question} for question in asked] + [copy])
    assert [json.loads(row)["correct"] for row in command("grade", "in.jsonl")[1].splitlines()] == [0, 0, 1, 1]


def test_there_must_be_as_many_questions_as_completions():
    with pytest.raises(aapo.AapoError, match="2 completions and 1 questions"):
        aapo.grade(["1", "2"], ["1", "2"], question=["a"])


def test_golden_answers_are_alternatives_and_cause_no_warning(command, tmp_path):
    golds = [["Sammy Davis Jr.", "Samuel Davis"], ["The Strange Case of Doctor Jekyll and Mister Hyde"], ["4 May 1979"]]
    rows = [{"question": f"Question {at}?", "golden_answers": accepted} for at, accepted in enumerate(golds)]
    code, printed, notices = command("data", runs.write_rows(tmp_path / "questions.jsonl", rows))
    problems = list(map(json.loads, printed.splitlines()))
    assert code == 0 and [[one["answer"], *one.get("other_answers", [])] for one in problems] == golds
    assert "sentence" not in notices
    assert Grader().find_unparsable_golds([*(accepted[0] for accepted in golds), "3 +* / 4 )"]) == {"3 +* / 4 )"}

    replies = ["<answer>samuel davis</answer>", "<answer>Mister Hyde</answer>", "<answer>1979-05-04</answer>"]
    runs.write_rows(tmp_path / "in.jsonl", [{**row, "completion": one} for row, one in zip(rows, replies, strict=True)])
    assert [json.loads(row)["correct"] for row in command("grade", "in.jsonl")[1].splitlines()] == [True, False, True]


def test_reader_version_2_ignores_golden_answers(command, tmp_path):
    rows = runs.write_rows(tmp_path / "rows.jsonl", [{"question": "Who?", "golden_answers": ["Ann"], "output": "Bo"}])
    golds = [json.loads(command("data", rows, "--reader-version", version)[1])["answer"] for version in "23"]
    assert golds == ["Bo", "Ann"]
