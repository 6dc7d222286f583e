"""Reading a row's golds from its answer, and rejecting answers that a completion cannot be graded against."""

import re
from collections.abc import Mapping

from aapo.data.problems import Problem, ProblemSet
from aapo.data.rows import Row, UnusableRowError, column_key
from aapo.data.schema import solutions
from aapo.data.schema.choices import is_whole_number, spell_letters
from aapo.data.schema.columns import LIST_OR_OBJECT, Column, parse_nested, read_answer_texts
from aapo.data.schema.layouts import SOLUTION_NAMES, Layout
from aapo.data.schema.questions import REPLY_COLUMN
from aapo.data.schema.solutions import FinalValue
from aapo.grading.normalise.latex import find_gold_fault

_PROGRAM = re.compile(
    r"^\s*(?:print\(|console\.log\(|def \w+\(|import [a-z_.]+(?: as \w+)?$|from [\w.]+ import |#include\b|```[a-z]+$"
    r"|(?:function|fn|func) \w+\(|public (?:class|static) |SELECT .+ FROM )",
    re.MULTILINE,
)
_MULTI_PART_TYPE = re.compile(r"list|tuple|vector|array|matrix|\bset\b|multi(?:ple)?[ _-]?(?:answer|span|select)", re.I)
_OPERATIONS = re.compile(r"\b(?:operat(?:ion|or)s|arithmetic|once)\b|[-+*/×÷](?:[ ,]+(?:and |or )?[-+*/×÷]){2}")
_ASKS_ANOTHER_VALUE = re.compile(r"\b(?:how (?!can|do|to|would)|what|which|compute|calculate|determine|find the)")
_BOOLEANS = {"0": False, "0.0": False, "false": False, "1": True, "1.0": True, "true": True}


def is_program(text: str) -> bool:
    """Return whether any line of the text looks like source code."""
    return _PROGRAM.search(text) is not None


def extract_final_values(row: Row, layout: Layout, answer: object, has_choices: bool) -> list[FinalValue]:
    """Return the final value of each accepted answer in an answer cell.

    If the row shows that the cell lists the parts of one answer, return the accepted spellings of the joined parts
    instead, unless it `has_choices`. In a row that asks what a function returns, the whole cell is the one value. Raise
    `AapoError` for a cell that `read_answer_texts` cannot read.
    """
    if layout.find_function_call(row) and answer is not None:
        return [FinalValue(str(answer).strip())]  # A list that the function returns is one value.
    values = [solutions.extract_final_value(_strip_thought(text)) for text in read_answer_texts(answer)]
    if len(values) < 2 or has_choices:
        return values
    joined = _join_answer_parts(row, layout, answer, [value.text for value in values])
    return [FinalValue(text) for text in joined] or values


def validate_gold(
    problem: Problem, layout: Layout, column: Column, answer: object, *, is_one_of_several: bool, is_column_chosen: bool
) -> None:
    """Raise UnusableRowError if a completion cannot be graded against the problem's gold.

    That is so for a gold that is empty, too long or malformed, for a proof, and for a solution that is a program or is
    prose with no marked answer. It is also so with `is_one_of_several`, which means that the solution boxes other
    values too.

    `answer` is the cell in `column` that the gold came from. A number that the question itself asks to reach is refused
    too, unless `is_column_chosen`, which means that the user named that column.
    """
    gold = problem.answer
    is_solution = column == REPLY_COLUMN or column_key(column[-1]) in SOLUTION_NAMES
    if is_solution and (is_program(gold) or is_program(str(answer).strip().rpartition("\n")[2])):
        raise UnusableRowError("the answer is a program, and not its result (use a reward that runs code)")
    if fault := find_gold_fault(gold):
        raise UnusableRowError(fault)
    is_prose = solutions.reads_as_solution(gold)
    is_proof = (is_solution or is_prose) and solutions.asks_only_for_proof(problem.question)
    if is_proof or solutions.is_placeholder(gold):
        raise UnusableRowError("it is a proof, or has no final answer to check")
    if is_one_of_several:
        raise UnusableRowError("the solution boxes several different answers (give the gold a column of its own)")
    if is_solution and is_prose:
        raise UnusableRowError("the answer is a whole solution, with no \\boxed{}, #### or 'The answer is'")
    if not is_column_chosen and _is_puzzle_target(problem, layout, column):
        raise UnusableRowError(
            "the answer is the puzzle's target, so repeating the question would earn the reward "
            "(use a reward of your own that checks the solution, or set answer_column to keep the row)"
        )


def add_yes_or_no(golds: tuple[str, ...]) -> tuple[str, ...]:
    """Return ("true", "yes") for the single gold "true", ("false", "no") for "false", and other golds as they are.

    BoolQ stores yes and no as booleans.
    """
    if len(golds) == 1 and golds[0].lower() in ("true", "false"):
        return golds[0], "yes" if golds[0].lower() == "true" else "no"
    return golds


def find_verdict_column(data: ProblemSet) -> str | None:
    """Return the name of the column that says whether each row's answer is right, or None if there is none.

    Datasets such as MultiRC have a row for each candidate answer, right or wrong. The column is `label`, `is_correct`
    or `correct`, and must be boolean in every row. There is none if the data has choices, if all its answers are
    themselves booleans, or if its golds come from a column such as `ground_truth`.
    """
    gold_keys = {column_key(column[-1]) for column in data.used_columns.get("gold", ())}
    may_be_candidates = gold_keys <= {"answer", column_key(REPLY_COLUMN[0]), *SOLUTION_NAMES}
    if not data.problems or "choices" in data.used_columns or not may_be_candidates:
        return None
    names = {column_key(name): name for name in data.problems[0].row}
    if "answer" in gold_keys and names.keys() & {"response", "completion", "output", "prediction", "pred"}:
        return None  # A verdict would be about that other column.
    for name in (names[key] for key in ("label", "is_correct", "correct") if key in names):
        is_boolean = all(_read_verdict(problem, name) is not None for problem in data.problems)
        # A column that is not boolean holds a class. Beside boolean answers, a boolean one only repeats them.
        if is_boolean and any(problem.answer.lower() not in ("yes", "no", *_BOOLEANS) for problem in data.problems):
            return name
    return None


def drop_wrong_candidates(data: ProblemSet, verdict_column: str) -> None:
    """Remove from `data` the problems that the verdict column does not mark as right, and record them as left out."""
    reason = f"{verdict_column} marks the answer as wrong (set answer_column to keep the row)"
    kept = []
    for problem in data.problems:
        if _read_verdict(problem, verdict_column):
            kept.append(problem)
        else:
            data.leave_out(problem.number, reason)
    data.problems = kept


def _read_verdict(problem: Problem, column: str) -> bool | None:
    """Return the boolean in this column of the problem's row, or None if the cell is not 0, 1, true or false."""
    return _BOOLEANS.get(str(problem.row.get(column)).strip().lower())


def _strip_thought(text: str) -> str:
    """Return what follows <|end_of_thought|> in a solution, or the whole text if nothing does."""
    return text.rpartition("<|end_of_thought|>")[2].strip() or text


def _join_answer_parts(row: Row, layout: Layout, answer: object, parts: list[str]) -> tuple[str, ...]:
    """Return the accepted spellings of `parts` joined into one answer, such as "1, 2" and "[1, 2]".

    `parts` were read from the cell `answer`. Return an empty tuple unless all of them are needed, which shows in a
    column such as `answer_type` or `is_multiple_answer`, in DROP's spans, or in their being different letters.
    """
    joined = ", ".join(parts)
    stored = parse_nested(answer, LIST_OR_OBJECT)
    if any(_MULTI_PART_TYPE.search(str(answer_type)) for _, answer_type in layout.answer_type.filled_cells(row)):
        is_nested = isinstance(stored, list) and any(isinstance(item, list) for item in stored)
        return (str(stored),) if is_nested else (joined, f"[{joined}]")
    if len(set(parts)) > 1 and all(re.fullmatch("[A-J]", part) for part in parts):
        return spell_letters(joined)
    is_flagged = any(_BOOLEANS.get(str(flag).lower()) for _, flag in layout.multi_part_flag.filled_cells(row))
    is_spans = isinstance(stored, Mapping) and {"spans", "number"} <= stored.keys()  # DROP's own files have these.
    return (joined,) if is_flagged or is_spans else ()


def _is_puzzle_target(problem: Problem, layout: Layout, column: Column) -> bool:
    """Return whether the gold is a number that the question asks to reach, as in Countdown or the game of 24.

    This is guessed from the question's wording, from the gold's `column` being called "target", and from the row having
    a column of numbers to use.
    """
    number = problem.answer.removesuffix(".0")
    if not is_whole_number(problem.answer) or number not in problem.question:
        return False
    question = problem.question.lower()
    target = rf"(?<![\d.]){number}(?!\.?\d)"
    if not re.search(target, question):
        return False
    is_called_target = column_key(column[-1]) == "target"
    has_numbers = layout.puzzle_numbers.first_cell(problem.row)[1] is not None
    is_puzzle = re.search(r"\b(?:equation|expression|once)\b", question) and re.search(r"\bus(?:e|ed|ing)\b", question)
    if (is_called_target and has_numbers) or (is_puzzle and (is_called_target or has_numbers)):
        return True
    goal = r"\b(?:make|reach|get|obtain|form|equals?|target|results? in|evaluates? to)\b[a-z :$]{1,20}" + target
    is_from_numbers = re.search(goal + r"\$? (?:from|with|using|out of)\b\D{1,20}\d+\D{1,6}\d", question)
    is_by_operations = re.search(goal, question) and (is_puzzle or _OPERATIONS.search(question))
    return bool(is_from_numbers or is_by_operations) and not _ASKS_ANOTHER_VALUE.search(question)
