"""From a row's answer to its golds, and the answers that are no gold."""

import re
from collections.abc import Mapping
from typing import Any

from aapo.data.problems import Problem, ProblemSet
from aapo.data.rows import Row, UnusableRowError, column_key
from aapo.data.schema import solutions
from aapo.data.schema.choices import is_whole_number, spellings_of_letters
from aapo.data.schema.columns import Column, answer_texts, unpacked
from aapo.data.schema.layouts import SOLUTION_NAMES, Layout
from aapo.data.schema.questions import REPLY
from aapo.grading.normalise.latex import gold_fault

_PROGRAM = re.compile(
    r"^\s*(?:print\(|console\.log\(|def \w+\(|import [a-z_.]+(?: as \w+)?$|from [\w.]+ import |#include\b|```[a-z]+$"
    r"|(?:function|fn|func) \w+\(|public (?:class|static) |SELECT .+ FROM )",
    re.MULTILINE,
)
_SEVERAL_PARTS = re.compile(r"list|tuple|vector|array|matrix|\bset\b|multi(?:ple)?[ _-]?(?:answer|span|select)", re.I)
_OPERATIONS = re.compile(r"\b(?:operat(?:ion|or)s|arithmetic|once)\b|[-+*/×÷](?:[ ,]+(?:and |or )?[-+*/×÷]){2}")
_ASKS_ANOTHER_VALUE = re.compile(r"\b(?:how (?!can|do|to|would)|what|which|compute|calculate|determine|find the)")
_VERDICTS = {"0": False, "0.0": False, "false": False, "1": True, "1.0": True, "true": True}


def is_program(text: str) -> bool:
    return _PROGRAM.search(text) is not None


def final_values(row: Row, layout: Layout, answer: Any, has_choices: bool) -> list[solutions.FinalValue]:
    """The alternatives in an answer. Parts that are all needed make one."""
    if layout.called_function(row) and answer is not None:
        return [solutions.FinalValue(str(answer).strip())]  # a returned list is one value
    values = [solutions.final_value(_after_thought(text)) for text in answer_texts(answer)]
    if len(values) < 2 or has_choices:
        return values
    return list(map(solutions.FinalValue, _as_one_answer(row, layout, answer, [one.text for one in values]))) or values


def checked_golds(
    problem: Problem, layout: Layout, column: Column, answer: Any, is_one_of_several: bool, is_named: bool
) -> tuple[str, ...]:
    """The problem's golds, if a completion can be held to them. `is_named` is whether the user chose the column."""
    gold = problem.answer
    is_solution = column == REPLY or column_key(column[-1]) in SOLUTION_NAMES
    if is_solution and (is_program(gold) or is_program(str(answer).strip().rpartition("\n")[2])):
        raise UnusableRowError("the answer is a program, and not its result (use a reward that runs code)")
    if fault := gold_fault(gold):
        raise UnusableRowError(fault)
    is_prose = solutions.reads_as_solution(gold)
    is_proof = (is_solution or is_prose) and solutions.asks_only_for_proof(problem.question)
    if is_proof or solutions.is_placeholder(gold):
        raise UnusableRowError("it is a proof, or has no final answer to check")
    if is_one_of_several:
        raise UnusableRowError("the solution boxes several different answers (give the gold a column of its own)")
    if is_solution and is_prose:
        raise UnusableRowError("the answer is a whole solution, with no \\boxed{}, #### or 'The answer is'")
    if not is_named and _is_target(problem, layout, column, gold):
        raise UnusableRowError(
            "the answer is the puzzle's target, so repeating the question would be paid "
            "(use a reward of your own that checks the solution, or set answer_column to keep the row)"
        )
    if len(problem.golds) == 1 and gold.lower() in ("true", "false"):  # BoolQ asks what is answered yes or no
        return gold, "yes" if gold.lower() == "true" else "no"
    return problem.golds


def verdict_column(found: ProblemSet) -> str | None:
    """MultiRC and its kin give a row to each candidate answer, right or wrong, with a verdict beside it."""
    columns = {column_key(column[-1]) for column in found.used.get("gold", ())}
    if (
        "choices" in found.used
        or not found.problems
        or not columns <= {"answer", column_key(REPLY[0]), *SOLUTION_NAMES}
    ):
        return None
    names = {column_key(name): name for name in found.problems[0].row}
    if "answer" in columns and names.keys() & {"response", "completion", "output", "prediction", "pred"}:
        return None  # the verdict is on that
    for name in (names[key] for key in ("label", "is_correct", "correct") if key in names):
        verdicts = [_verdict(problem, name) for problem in found.problems]
        stated = [{"yes": True, "no": False, **_VERDICTS}.get(problem.answer.lower()) for problem in found.problems]
        if None not in verdicts and None in stated:  # else it is a class, or the answer over again
            return name
    return None


def drop_wrong_candidates(found: ProblemSet, column: str) -> None:
    problems, found.problems = found.problems, []
    for problem in problems:
        if _verdict(problem, column):
            found.problems.append(problem)
        else:
            found.leave_out(problem.number, f"{column} marks the answer as wrong (set answer_column to keep the row)")


def _verdict(problem: Problem, column: str) -> bool | None:
    return _VERDICTS.get(str(problem.row.get(column)).strip().lower())


def _after_thought(text: str) -> str:
    return text.rpartition("<|end_of_thought|>")[2].strip() or text


def _as_one_answer(row: Row, layout: Layout, answer: Any, parts: list[str]) -> tuple[str, ...]:
    """The ways to write `parts` together, if the row shows that all are needed."""
    whole, stored = ", ".join(parts), unpacked(answer, r"[\[{]")
    if any(_SEVERAL_PARTS.search(str(kind)) for _, kind in layout.answer_type.filled(row)):
        is_nested = isinstance(stored, list) and any(isinstance(item, list) for item in stored)
        return (str(stored),) if is_nested else (whole, f"[{whole}]")
    if len(set(parts)) > 1 and all(re.fullmatch("[A-J]", part) for part in parts):
        return spellings_of_letters(whole)
    is_flagged = any(_VERDICTS.get(str(flag).lower()) for _, flag in layout.has_parts.filled(row))
    is_spans = isinstance(stored, Mapping) and {"spans", "number"} <= stored.keys()  # DROP's own files
    return (whole,) if is_flagged or is_spans else ()


def _is_target(problem: Problem, layout: Layout, column: Column, gold: str) -> bool:
    """Countdown and its kin ask for a way to reach a number, and store that number."""
    if not is_whole_number(gold) or (number := gold.removesuffix(".0")) not in problem.question:
        return False
    question, stated = problem.question.lower(), rf"(?<![\d.]){number}(?!\.?\d)"
    if not re.search(stated, question):
        return False
    is_called_target = column_key(column[-1]) == "target"
    has_numbers = layout.numbers.first(problem.row)[1] is not None
    is_puzzle = re.search(r"\b(?:equation|expression|once)\b", question) and re.search(r"\bus(?:e|ed|ing)\b", question)
    if (is_called_target and has_numbers) or (is_puzzle and (is_called_target or has_numbers)):
        return True
    goal = r"\b(?:make|reach|get|obtain|form|equals?|target|results? in|evaluates? to)\b[a-z :$]{1,20}" + stated
    is_from_numbers = re.search(goal + r"\$? (?:from|with|using|out of)\b\D{1,20}\d+\D{1,6}\d", question)
    is_by_operations = re.search(goal, question) and (is_puzzle or _OPERATIONS.search(question))
    return bool(is_from_numbers or is_by_operations) and not _ASKS_ANOTHER_VALUE.search(question)
