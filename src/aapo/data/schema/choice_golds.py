"""Converting the golds of multiple-choice rows into letters.

One row cannot show whether the gold 2 is the second choice, the third, or the choice whose text is "2". So the golds
are converted only after the whole column has been read.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from aapo.data.problems import Problem, ProblemSet
from aapo.data.schema.choices import LETTERS, Choices, is_whole_number, spell_letters
from aapo.data.schema.columns import Column, column_name
from aapo.data.schema.questions import ask_for_every_letter
from aapo.errors import AapoError
from aapo.utils.console import warn

_SEVERAL_LETTERS = re.compile(r"[A-Z](?:[ ,]*[A-Z])+")
# These are the ways in which a number may name a choice, as values of choice_numbering.
_NUMBERINGS = {"from_0": "an index from 0", "from_1": "an index from 1", "text": "the choice's own text"}


@dataclass(frozen=True)
class ChoiceRow:
    """What is needed to convert the golds of one multiple-choice row."""

    choices: Choices
    gold_column: Column
    is_gold_numeric: bool  # The gold is stored as a number and the choices are not, so it is likely an index.
    is_lettered: bool  # The prompt shows the choices with their letters.
    needs_all: bool  # Several golds are the parts of one answer, and not alternatives.


class ChoiceGoldResolver:
    """Collects multiple-choice problems, and then converts their golds into letters all together."""

    def __init__(self, choice_numbering: str, needs_answer: bool) -> None:
        self.choice_numbering = choice_numbering
        self.needs_answer = needs_answer
        self._pending: dict[int, ChoiceRow] = {}  # The keys are the ids of the problems.
        # The first call of `resolve` decides these, and rows that are read later follow it.
        self._numberings: dict[Column, str] = {}
        self._holds_texts: dict[Column, bool] = {}
        self._is_multi_select: bool | None = None

    def add(self, problem: Problem, row: ChoiceRow) -> None:
        """Queue a problem for the next call of `resolve`. `row` holds its choices and how its gold is stored."""
        self._pending[id(problem)] = row

    def resolve(self, data: ProblemSet) -> None:
        """Convert the golds of the queued problems in `data` into letters, in place, and empty the queue.

        If a prompt shows no letters, a gold that is a number or a text becomes the choice's text instead. A problem
        whose gold names no choice is left out if an answer is needed and its prompt shows lettered choices. If any
        problem has several right letters, every prompt is reworded to ask for all the right letters.
        """
        if not self._pending:
            return
        pending, self._pending = self._pending, {}
        self._infer_conventions(data, pending)
        kept = []
        is_multi_select = False
        for problem in data.problems:
            if row := pending.get(id(problem)):
                golds = self._convert_golds(row, problem.golds)
                if golds and row.is_lettered and _SEVERAL_LETTERS.fullmatch(golds[0]):
                    golds = spell_letters(golds[0])
                    is_multi_select = True
                if golds:
                    problem = problem.with_golds(golds)
                elif self.needs_answer and row.is_lettered:
                    data.leave_out(problem.number, "the answer is none of the choices (prompt_template can omit them)")
                    continue
            kept.append(problem)
        if self._is_multi_select is None:
            self._is_multi_select = is_multi_select
        if is_multi_select or self._is_multi_select:
            # Every row is reworded, or else the wording would reveal how many choices are right.
            kept = [ask_for_every_letter(problem) for problem in kept]
        data.problems = kept

    def _infer_conventions(self, data: ProblemSet, pending: dict[int, ChoiceRow]) -> None:
        """Decide and store how each new gold column names a choice: by which numbering, and whether by its text.

        `pending` maps the `id` of each queued problem in `data` to its row. A column that an earlier call decided stays
        as it is. Warn if the numbering is ambiguous, and raise if it is contradictory and an answer is needed.
        """
        golds_by_column: dict[Column, list[tuple[ChoiceRow, str]]] = defaultdict(list)
        for problem in data.problems:
            if row := pending.get(id(problem)):
                golds_by_column[row.gold_column] += [(row, gold) for gold in problem.golds]
        for column, golds in golds_by_column.items():
            if column not in self._numberings:
                self._numberings[column] = self._infer_numbering(data.origin, column, golds)
                self._holds_texts[column] = _are_choice_texts(golds)

    def _infer_numbering(self, origin: str, column: Column, golds: list[tuple[ChoiceRow, str]]) -> str:
        """Return how a column's numeric golds name a choice: "from_0", "from_1" or "text".

        `golds` are the column's golds with their rows, and `origin` names the dataset in messages. `choice_numbering`
        is returned as it is if the user set it or no gold is a number. Warn if the numbers fit another numbering
        equally well. Raise if they contradict each other and an answer is needed.
        """
        numbers = [(row, gold) for row, gold in golds if is_whole_number(gold)]
        if self.choice_numbering != "auto" or not numbers:
            return self.choice_numbering
        name = column_name(column)
        first_row, first_gold = numbers[0]
        by_index = "from_1" if first_row.choices.labels[:1] == ["1"] else "from_0"
        looks_like_index = first_row.is_gold_numeric or re.search("idx|index|label|key|cop|_id$|_num", name.lower())
        preferred = [by_index, "text"] if looks_like_index else ["text", by_index]
        try:
            numbering, is_ambiguous = _best_numbering(numbers, preferred)
        except AapoError as error:
            if not self.needs_answer:
                return "text"
            raise AapoError(f"{origin}: in the column {name}, {error}") from None
        if is_ambiguous:
            choices = first_row.choices
            index = choices.index_by_number(first_gold, numbering)
            example = "" if index is None else f", so {first_gold} is {LETTERS[index]} ({choices.texts[index]:.40})"
            warn(
                f"{origin} does not show how the numbers in {name} name a choice. Each is taken as "
                f"{_NUMBERINGS[numbering]}{example}. If that is wrong, set choice_numbering: {', '.join(_NUMBERINGS)}."
            )
        return numbering

    def _convert_golds(self, row: ChoiceRow, golds: tuple[str, ...]) -> tuple[str, ...]:
        """Return the distinct letters of the choices that a row's golds name, leaving out golds that name no choice.

        If the prompt shows no letters, a number or a text gives the choice's text instead. With `row.needs_all`,
        several golds are joined into one, such as "A, C", and none is returned if any of them names no choice.
        """
        converted = [self._convert_gold(row, gold) for gold in golds]
        distinct = tuple(dict.fromkeys(filter(None, converted)))
        if row.needs_all and len(converted) > 1:
            return (", ".join(sorted(distinct)),) if all(converted) else ()
        return distinct

    def _convert_gold(self, row: ChoiceRow, gold: str) -> str | None:
        """Return the letter of the choice that a gold names, or None if it names no choice.

        If the prompt shows no letters, a gold that is a number or a choice's text gives that choice's text instead. A
        gold of several letters, such as "AC", is returned as it is.
        """
        choices = row.choices
        if is_whole_number(gold):
            index = choices.index_by_number(gold, self._numberings[row.gold_column])
        elif not self._holds_texts[row.gold_column] and (index := choices.index_by_letter(gold)) is not None:
            return LETTERS[index]
        elif (index := choices.index_by_text(gold)) is None:
            is_several_letters = _SEVERAL_LETTERS.fullmatch(gold) and max(gold) in LETTERS[: len(choices.texts)]
            return gold if is_several_letters else None
        if index is None:
            return None
        return LETTERS[index] if row.is_lettered else choices.texts[index]


def _best_numbering(golds: Sequence[tuple[ChoiceRow, str]], preferred: Sequence[str]) -> tuple[str, bool]:
    """Return the numbering that fits the most golds, and whether another fits as many but names other choices.

    The numberings are "from_0", "from_1" and "text", and one fits a gold if by it the number names a choice of its row.
    A tie goes to the first of `preferred`. Raise if some golds fit only from 0 and others only from 1.
    """
    indices = {way: [row.choices.index_by_number(gold, way) for row, gold in golds] for way in _NUMBERINGS}
    fits = {way: len(golds) - indices[way].count(None) for way in _NUMBERINGS}
    best = max([*preferred, *_NUMBERINGS], key=lambda way: fits[way])
    if best != "text":
        opposite = "from_1" if best == "from_0" else "from_0"
        pairs = zip(indices[best], indices[opposite], strict=True)
        if any(by_best is None and by_opposite is not None for by_best, by_opposite in pairs):
            raise AapoError(
                "some answers can only count the choices from 0, and others only from 1. "
                "Write the answers as letters, or set choice_numbering."
            )
    return best, any(fits[way] == fits[best] > 0 and indices[way] != indices[best] for way in _NUMBERINGS)


def _are_choice_texts(golds: list[tuple[ChoiceRow, str]]) -> bool:
    """Return whether every gold is the text of one of its row's choices, and at least one cannot be read as a letter.

    This tells texts that look like letters, such as the blood types A, B and AB, from labels.
    """
    are_all_texts = all(row.choices.index_by_text(gold) is not None for row, gold in golds)
    return are_all_texts and any(row.choices.index_by_letter(gold) is None for row, gold in golds)
