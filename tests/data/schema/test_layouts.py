"""Rows laid out as public datasets lay them out. The questions are our own."""

import csv
import json
import re

import pandas
import pytest
from support import runs

import aapo
from aapo.data.io.sources import Location
from aapo.data.loading import load_problems
from aapo.data.options import ReaderOptions

Q, METALS = "Which is a liquid?", ["iron", "tin", "mercury"]


def load(source, **settings):
    return load_problems(Location(source if isinstance(source, list) else str(source)), ReaderOptions(**settings))


def read(source, **settings):
    return [(problem.prompt, problem.answer) for problem in load(source, **settings).problems]


def chosen(problem):
    """Return the choice that the prompt shows beside the gold's letter."""
    return re.search(rf"^\(?{problem.answer}[.)] ?(.*)$", problem.question, re.MULTILINE)[1]


def numbered(pattern, labels):
    return {pattern.format(label): metal for label, metal in zip(labels, METALS, strict=True)}


CHOICES = {
    "mmlu": {"question": Q, "subject": "metals", "choices": METALS, "answer": 2},
    "mmlu-pro": {"question": Q, "options": METALS, "answer": "C", "answer_index": 2, "cot_content": ""},
    "arc": {"question": Q, "choices": {"text": METALS, "label": ["A", "B", "C"]}, "answerKey": "C"},
    "arc by number": {"question": Q, "choices": {"text": METALS, "label": ["1", "2", "3"]}, "answerKey": "3"},
    "commonsenseqa": {
        "question": {"stem": Q, "choices": [{"label": a, "text": b} for a, b in zip("ABC", METALS, strict=True)]},
        "answerKey": "C",
    },
    "openbookqa": {"question_stem": Q, "choices": {"text": METALS, "label": list("ABC")}, "answerKey": "C"},
    "aqua": {"question": Q, "options": ["A)iron", "B)tin", "C)mercury"], "rationale": "It flows.", "correct": "C"},
    "mathqa": {"Problem": Q, "options": "a ) iron , b ) tin , c ) mercury", "correct": "c"},
    "agieval": {"passage": None, "question": Q, "options": ["(A)iron", "(B)tin", "(C)mercury"], "label": "C"},
    "hellaswag": {"ctx": Q, "ctx_a": Q, "endings": METALS, "label": "2"},
    "race": {"article": "Of metals.", "question": Q, "options": METALS, "answer": "C"},
    "logiqa": {"context": "Of metals.", "query": Q, "options": METALS, "correct_option": 2},
    "medqa": {"question": Q, "options": numbered("{}", "ABC"), "answer": "mercury", "answer_idx": "C"},
    "medmcqa": {"question": Q, **numbered("op{}", "abc"), "cop": 2},
    "siqa": {"context": "Of metals.", "question": Q, **numbered("answer{}", "ABC"), "label": "3"},
    "winogrande": {"sentence": Q, "option1": "tin", "option2": "mercury", "option3": "iron", "answer": "2"},
    "gpqa": {"Question": Q, "Correct Answer": "mercury", "Incorrect Answer 1": "iron", "Incorrect Answer 2": "tin"},
    "truthfulqa": {"question": Q, "mc1_targets": {"choices": METALS[::-1], "labels": [1, 0, 0]}},
    "big-bench": {"input": Q, "target_scores": {"iron": 0, "tin": 0, "mercury": 1}},
    "columns": {"question": Q, **numbered("{}", "ABC"), "D": None, "answer": "(c)"},
    "a blank column": {"question": Q, "A": None, **numbered("{}", "BCD"), "answer": "D"},
    "one-hot": {"question": Q, "choices": METALS, "label": [0, 0, 1]},
    "lines": {"question": Q, "choices": "A. iron\nB. tin\nC. mercury", "answer": "C. mercury"},
    "numbered lines": {"question": Q, "choices": "1) iron 2) mercury 3) tin", "answer": "2"},
    "bars": {"question": Q, "choices": "iron | tin | mercury", "answer": "Mercury"},
    "numpy": {"question": Q, "choices": "['iron' 'tin'\n 'mercury']", "answer": "C"},
    "solution": {"question": Q, "choices": METALS, "solution": "It flows, so the answer is (C)."},
    "box": {"question": Q, "choices": METALS, "solution": "It flows: $\\boxed{\\textbf{(C) }\\ mercury}$"},
    "reclor": {"question": Q, "answers": METALS, "label": 2},
    "quail": {"question": Q, "answers": METALS, "correct_answer_id": 2},
    "dream": {"question": Q, "choice": METALS, "answer": "mercury"},
    "belebele": {"question": Q, **numbered("mc_answer{}", "123"), "correct_answer_num": "3"},
    "keys and values": {
        "question": Q,
        "options": [{"key": a, "value": b} for a, b in numbered("{}", "ABC").items()],
        "answer": "C",
    },
    "any fields": {
        "question": Q,
        "options": [{"says": b, "no": int(a)} for a, b in numbered("{}", "123").items()],
        "answer": 3,
    },
    "an object each": {"question": Q, "options": [{a: b} for a, b in numbered("{}", "ABC").items()], "answer": "C"},
    "marked": {"question": Q, "options": [{"text": one, "is_correct": one == "mercury"} for one in METALS]},
    "chat": {"prompt": [{"role": "user", "content": Q}], "choices": METALS, "answer": 2},
}


@pytest.mark.parametrize("name", CHOICES)
def test_the_prompt_holds_the_choices_and_the_gold_is_the_right_letter(name, tmp_path):
    pandas.DataFrame([CHOICES[name]]).to_csv(tmp_path / "a.csv", index=False)
    for source in ([CHOICES[name]], runs.write_rows(tmp_path / "a.jsonl", [CHOICES[name]]), tmp_path / "a.csv"):
        (problem,) = load(source).problems
        assert all(problem.question.count(text) == 1 for text in (Q, *METALS)) and chosen(problem) == "mercury"
        assert "flows" not in problem.question


def test_a_right_answer_that_is_always_first_is_shuffled():
    rows = [{"question": Q, "correct_answer": f"r{i}", "distractor1": "x", "distractor2": "y"} for i in range(30)]
    problems = load(rows).problems
    assert {problem.answer for problem in problems} == set("ABC")
    assert list(map(chosen, problems)) == [row["correct_answer"] for row in rows]


@pytest.mark.parametrize(
    ("choices", "answers", "letters", "is_ambiguous"),
    [
        (METALS, [1, 0, 2], "BAC", False),
        (METALS, [1, 3, 2], "ACB", False),
        (METALS, [1.0, 3.0], "AC", False),
        (METALS, [1, 2], "BC", True),
        (["2", "1", "40"], ["1", "40"], "BC", False),
        (["2", "1", "40"], [1, 0], "BA", False),
        (["2", "1", "40"], [2], "C", True),
        ([2, 1, 40], [2], "A", True),
        (["B", "A", "O"], ["A", "O"], "BC", False),
    ],
)
def test_the_whole_column_tells_how_answers_name_choices(choices, answers, letters, is_ambiguous, capsys):
    rows = [{"question": f"{Q} {answer}", "choices": choices, "answer": answer} for answer in answers]
    assert "".join(gold for _, gold in read(rows)) == letters
    assert ("set choice_numbering" in capsys.readouterr().err) == is_ambiguous


def test_choice_numbering_can_be_set_and_a_contradictory_column_is_an_error():
    def rows(*answers):
        return [{"question": Q, "choices": METALS, "answer": answer} for answer in answers]

    assert read(rows(2), choice_numbering="from_1")[0][1] == "B"
    with pytest.raises(aapo.AapoError, match="only count the choices from 0"):
        load(rows(0, 3))
    assert list(load(rows(0, -1, "gold", "E")).left_out.values()) == [[2, 3, 4]]


def test_false_choices_and_text_already_in_the_question_are_not_added():
    assert read([{"question": "3 + 4?", "a": 3, "b": 4, "answer": 7}]) == [("3 + 4?", "7")]
    asked = f"{Q} (A) iron (B) tin (C) mercury"
    assert read([{"question": asked, "choices": METALS, "answer": "mercury"}]) == [(asked, "C")]
    assert read([{"prompt": "Ann has 3. How many?", "context": "Ann has 3.", "answer": 3}])[0][0].count("Ann") == 1


def test_mmlus_own_files_need_no_header(data):
    path = data / "mmlu/test/high_school_mathematics_test.csv"
    with path.open(encoding="utf-8") as file:
        for problem, cells in zip(load(path).problems, csv.reader(file), strict=True):
            assert problem.answer == cells[5] and all(text.strip() in problem.question for text in cells[:5])


USER = [{"role": "user", "content": "q"}]
ROWS = [
    ({"instruction": "Add 16 to it.", "input": "6", "output": "22", "text": "leak"}, "Add 16 to it.\n\n6", "22"),
    ({"question": "Add these.", "input": "1 2", "answer": 3}, "Add these.\n\n1 2", "3"),
    ({"question": "Add 1, 2.", "input": "Q: Add 1, 2. A:", "answer": 3}, "Add 1, 2.", "3"),
    ({"instruction": "q", "input": "", "output": "2"}, "q", "2"),
    ({"instruction": "q", "context": "p", "response": "2"}, "p\n\nq", "2"),
    ({"title": "t", "context": "p", "question": "q", "answers": {"text": ["x"], "answer_start": [0]}}, "p\n\nq", "x"),
    ({"passage": "p", "question": "q", "answers_spans": {"spans": ["3"], "types": ["number"]}}, "p\n\nq", "3"),
    ({"passage": "p", "question": "q", "answer": {"number": "", "spans": ["x"]}}, "p\n\nq", "x"),
    ({"passage": "p", "question": "q", "answer": False}, "p\n\nq", "False"),
    ({"question": "q", "context": {"title": ["t"], "sentences": [["a", "b"]]}, "answer": 1}, "t\na\nb\n\nq", "1"),
    ({"system": "s", "question": "q", "answer": 1}, [{"role": "system", "content": "s"}, *USER], "1"),
    ({"prompt": None, "question": "q", "answer": None, "label": 0}, "q", "0"),
    ({"question": "q", "reward_model": {"ground_truth": None}, "answers": [], "solution": "\\boxed{1}"}, "q", "1"),
    ({"prompt": [{"from": "human", "value": "q"}], "final_answer": "1"}, USER, "1"),
    ({"conversations": [{"from": "human", "value": "q"}, {"from": "gpt", "value": "So \\boxed{1}."}]}, USER, "1"),
    ([{"from": "human", "value": "q"}, {"from": "assistant", "ground_truth": {"value": "1"}}], USER, "1"),
    ({"prompt": [{"role": "user", "content": [{"type": "text", "text": "q"}]}], "answer": 1}, USER, "1"),
    (
        {"messages": [{"role": "system", "content": None}, *USER, {"role": "assistant", "content": None}], "gt": 1},
        USER,
        "1",
    ),
    ({"text": "p", "question": "q (A) x (B) y", "options": ["x", "y"], "answer": 0}, "p\n\nq (A) x (B) y", "A"),
    ({"hint": "p", "question": "q (A) x (B) y", "options": ["x", "y"], "answer": 0}, "p\n\nq (A) x (B) y", "A"),
    ({"dialogue": ["Al: hi", "Bo: no"], "question": "q", "answer": 1}, "Al: hi\nBo: no\n\nq", "1"),
    (
        {"post_text": ["z"], "pre_text": ["p"], "table": [["a", "b"], [1, 2]], "question": "q", "answer": 1},
        "p\n\na | b\n1 | 2\n\nz\n\nq",
        "1",
    ),
    ({"table": {"header": ["a", "b"], "rows": [[1, 2]]}, "question": "q", "answer": 1}, "a | b\n1 | 2\n\nq", "1"),
    ({"table": [{"a": 1, "b": 2}], "question": "q", "answer": 1}, "a | b\n1 | 2\n\nq", "1"),
    ({"paragraphs": [{"idx": 0, "text": "p", "is_supporting": True}], "question": "q", "answer": 1}, "p\n\nq", "1"),
    (
        {"code": "def f(s): return [s]", "input": "'a'", "output": "['a']"},
        "def f(s): return [s]\n\nWhat does f('a') return?",
        "['a']",
    ),
    (
        {"instruction": "q", "history": [["q", "r"]], "output": 1},
        [*USER, {"role": "assistant", "content": "r"}, *USER],
        "1",
    ),
    ({"context": "p", "prompt": USER, "answer": 1}, [{"role": "user", "content": "p\n\nq"}], "1"),
    ({"context": "q", "prompt": USER, "answer": 1}, USER, "1"),
    ({"question": "q", "answer": None, "answer_number": 1}, "q", "1"),
    ({"question": "q", "answer": "Uno y uno son dos.", "answer_number": 2}, "q", "2"),
    ({"question": "q", "answer": "x", "answers": ["x", "ex"]}, "q", "x"),
    ({"prompt": "q", "completion": "7", "label": True}, "q", "7"),
    ({"question": "What do you add to 5 to make 10?", "answer": 5}, "What do you add to 5 to make 10?", "5"),
    ({"prompt": USER, "completion": [{"role": "assistant", "content": "#### 1"}]}, USER, "1"),
]


@pytest.mark.parametrize(("row", "prompt", "gold"), ROWS, ids=range(len(ROWS)))
def test_the_prompt_holds_all_that_the_row_asks(row, prompt, gold, tmp_path):
    (tmp_path / "a.json").write_text(json.dumps([row, row], indent=1))
    for source in ([row, row], runs.write_rows(tmp_path / "a.jsonl", [row, row]), tmp_path / "a.json"):
        assert read(source) == [(prompt, gold)] * 2


@pytest.mark.parametrize(
    ("solution", "gold"),
    [
        ("She has 3 + 4 = 7 pens.\nThe answer is: 7", "7"),
        ("Halve it. Therefore, the final answer is $\\frac{1}{2}$. I hope it is right.", "\\frac{1}{2}"),
        ("Count them.\n**Answer:** 3.5", "3.5"),
        ("<think>Is it \\boxed{1}?</think> <answer> 2 </answer>", "2"),
        ("So $x = \\boxed{-1}$ or $x = \\boxed{4}$.", "-1, 4"),
        ("They are $\\boxed{1}$, $\\boxed{2}$, and $\\boxed{3}$.", "1, 2, 3"),
        ("It is $\\boxed{1\\frac12}$, or $\\boxed{1.5}$.", "1.5"),
        ("It is \\boxed{9}. Another way also gives \\boxed{9}.", "9"),
        ("The side is \\boxed{3}. Squaring it, the final answer is \\boxed{9}.", "9"),
        ("It is \\boxed{\\textbf{(09) }}. Another way gives \\boxed{9}.", "9"),
        ("12 (pens)", "12"),
        ("12 (million)", "12 (million)"),
        ("2 (x)", "2 (x)"),
        ("New York City", "New York City"),
    ],
)
def test_the_gold_is_taken_out_of_a_solution(solution, gold):
    assert read([{"problem": "q", "solution": solution}]) == [("q", gold)]


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ({"problem": "q", "solution": "She has 3 + 4 = 7 pens in all."}, "whole solution"),
        ({"problem": "q", "solution": "(a) It is \\boxed{1}.\n(b) Now it is \\boxed{2}."}, "several different"),
        ({"problem": "q", "solution": "\\boxed{1}", "answer": "proof"}, "a proof"),
        ({"problem": "q", "solution": "3 + 4 is 7"}, "whole solution"),
        ({"problem": "Show that 9 is odd.", "answer": "It is one more than 8."}, "a proof"),
        ({"problem": "q", "answer": "notfound"}, "no final answer"),
        ({"problem": "Let $a>0$. Prove that $2a>a$.", "solution": "Add: \\boxed{2a>a}"}, "a proof"),
        ({"prompt": "Reach 12 from 3 and 4.", "nums": [3, 4], "target": 12}, "puzzle's target"),
        (
            {
                "prompt": "Using 3 and 4, write an equation for 12.",
                "reward_model": {"ground_truth": {"target": 12, "numbers": [3, 4]}},
            },
            "puzzle's target",
        ),
        ({"prompt": [{"role": "user", "content": [{"type": "image"}]}], "answer": 1}, "not text"),
        ({"question": "Make 10 from 1, 2, 3 and 4.", "answer": 10}, "puzzle's target"),
        ({"question": "Use 2 3 4 and the four operations to get 10.", "answer": 10}, "puzzle's target"),
        ({"question": "Who sang?", "answer": "Bo", "label": 0}, "marks the answer as wrong"),
        ({"prompt": "1 + 1?", "completion": "3", "label": False}, "marks the answer as wrong"),
        ({"instruction": "q", "output": "print(5 + 6)"}, "a program"),
        ({"instruction": "q", "output": "n = 5\nprint('The answer is', n)"}, "a program"),
    ],
    ids=range(16),
)
def test_a_gold_that_cannot_be_checked_is_left_out_with_its_reason(row, reason):
    with pytest.raises(aapo.AapoError, match=reason):
        load([row]).report()


def test_own_rewards_keep_rows_whose_gold_is_no_answer():
    rows = [{"prompt": "Reach 12 from 3 and 4.", "nums": [3, 4], "target": 12}, {"prompt": "q", "answer": "proof"}]
    assert len(load_problems(Location(rows), needs_answer=False).problems) == 2


@pytest.mark.parametrize(
    ("row", "right", "half"),
    [
        ({"options": METALS, "answer": ["B", "A"]}, ["A, B", "AB"], "A"),
        ({"options": METALS, "answer": ["iron", "tin"]}, ["A, B"], "B"),
        ({"options": METALS, "answer": [0, 1]}, ["B, A"], "A"),
        ({"options": METALS, "answer": [1, 1, 0]}, ["A, B"], "A"),
        ({"options": METALS, "answer": "AB"}, ["A, B", "AB"], "A"),
        ({"answer": ["A", "C"]}, ["A, C"], "C"),
        ({"Answer": [4, 7], "Answer_type": "list of integer"}, ["4, 7", "[4, 7]"], "4"),
        ({"final_answer": ["$4$", "$7$"], "is_multiple_answer": True}, ["7, 4"], "7"),
    ],
)
def test_an_answer_of_several_parts_needs_them_all(row, right, half):
    (problem,) = load([{"question": "q", **row}]).problems

    def is_rewarded(answer):
        return any(aapo.grade(f"\\boxed{{{answer}}}", gold) for gold in problem.golds)

    assert all(map(is_rewarded, right)) and not is_rewarded(half)


def test_the_wording_does_not_tell_which_rows_have_several_right_choices():
    (one, _), (two, _) = read([{"question": Q, "options": METALS, "answer": gold} for gold in (["A"], ["A", "B"])])
    assert one == two and "every correct choice" in one


def test_a_label_that_is_a_class_or_repeats_the_answer_drops_no_row():
    assert len(read([{"question": "q", "answer": "x", "label": label} for label in range(3)])) == 3
    assert len(read([{"question": "q", "answer": "no", "label": 0}])) == 1


def test_a_template_field_that_is_empty_gets_a_warning(capsys):
    rows = [{"facts": facts, "question": "q", "answer": 1} for facts in ("p", None)]
    read(rows, prompt_template="{facts} {question}")
    assert re.search(r"\(row 2\).*\{facts\} is empty", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("template", "prompt"),
    [
        ("{Topic}: {meta.text}\n", "sums: q\n"),
        ("{{ nums }} {nums[1]} {note}.", "[3, 4] 4 ."),
        (
            "\\boxed{answer} \\boxed{} \\boxed{{}} x_{n} {{n}} {topic}",
            "\\boxed{answer} \\boxed{} \\boxed{} x_{n} {n} sums",
        ),
        ('{"a": 1} {topic}', '{"a": 1} sums'),
    ],
)
def test_a_prompt_template_is_filled_from_the_row(template, prompt):
    row = {"topic": "sums", "meta": {"text": "q"}, "nums": [3, 4], "note": None, "answer": 7}
    assert read([row], prompt_template=template) == [(prompt, "7")]


def test_a_prompt_template_may_show_or_omit_choices_and_must_name_real_columns():
    rows = [CHOICES["mmlu"]]
    assert read(rows, prompt_template="{choices}") == [("A. iron\nB. tin\nC. mercury", "C")]
    assert read(rows, prompt_template="{question}") == [(Q, "mercury")]
    with pytest.raises(aapo.AapoError, match=r"prompt_template: no column 'qestion'. Did you mean 'question'"):
        load(rows, prompt_template="{qestion}")
    with pytest.raises(aapo.AapoError, match="names no column"):
        load(rows, prompt_template="question")


@pytest.mark.parametrize(
    ("truth", "gold"),
    [
        ("7", "7"),
        (0, "0"),
        (7.5, "7.5"),
        (["7\n"], "7"),
        (["1", "2"], "1"),
        ("['7']", "7"),
        ({"target": 7}, "7"),
        ("So \\boxed{7}.", "7"),
    ],
)
def test_verls_nested_columns(truth, gold):
    messages = [{"role": "user", "content": "q"}]
    assert read([{"prompt": messages, "reward_model": {"ground_truth": truth}}]) == [(messages, gold)]


def test_columns_can_be_named_and_a_worked_reply_is_kept_from_the_model():
    row = {"a": {"b": "q"}, "Gold Text": "1", "answer": "2"}
    assert read([row], question_column="a.b", answer_column="gold text") == [("q", "1")]
    messages = [{"role": "user", "content": "q"}, {"role": "assistant", "content": "it is 1"}]
    assert read([{"messages": messages, "answer": 1}]) == [(messages[:1], "1")]
