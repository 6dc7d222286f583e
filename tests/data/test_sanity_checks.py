"""Prompts and golds that look misread get a warning, and their rows are kept."""

import pytest

from aapo.data.io.sources import Location
from aapo.data.loading import load_problems

Q, METALS = "Which is a liquid?", ["iron", "tin", "mercury"]


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        ([{"question": "q", "answer": "She has 3 + 4 = 7 pens in all."}], "reads as a sentence"),
        ([{"prompt": "Solve it.", "question": f"{i} + 1?", "answer": i + 1} for i in range(2)], "the same prompt"),
        ([{"question": f"Puzzle: 1, 2, 3 -> {i}", "answer": i} for i in range(5)], "appears in its question"),
        ([{"question": Q, "picks": METALS, "answer": "C"}], "shows no choices"),
        ([{"question": "What is shown?", "image": "a.png", "answer": 1}], "has an image"),
        ([{"question": f"Numbers: {i} 2 3", "answer": 24} for i in range(5)], "always saying it"),
        ([{"question": "Count them.", "answer": "SELECT COUNT(*) FROM pens"}], "is a program"),
        ([{"question": "Who?", "answer": ["Al", "Bo"]}], "any one item"),
    ],
)
def test_what_looks_misread_gets_a_warning(rows, warning, capsys):
    assert len(load_problems(Location(rows)).problems) == len(rows) and warning in capsys.readouterr().err


def test_unused_solutions_and_tags_get_no_warning(capsys):
    working = "Take one and then another one, and count what you have."
    row = {"question": "1 + 1?", "rationale": working, "steps": f"{working} #### 2", "area": "sums", "answer": 2}
    load_problems(Location([row]))
    assert not capsys.readouterr().err


def test_a_decimal_comma_gets_a_notice(command, tmp_path):
    (tmp_path / "a.csv").write_text("question;answer\nq;1,5\n")
    assert "(row 2) the answer has the form 1,5" in command("data", "a.csv")[2]
