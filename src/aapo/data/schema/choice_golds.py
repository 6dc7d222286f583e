"""Turning the golds that name a choice into letters, which takes the whole column."""

import re
from collections import defaultdict
from dataclasses import dataclass

from aapo.data.options import ReaderOptions
from aapo.data.problems import Problem, ProblemSet
from aapo.data.schema.choices import (
    LETTERS,
    NUMBERINGS,
    Choices,
    choose_numbering,
    is_whole_number,
    spellings_of_letters,
)
from aapo.data.schema.columns import Column
from aapo.data.schema.questions import asking_for_every_letter
from aapo.errors import AapoError
from aapo.utils.console import warn

_SEVERAL_LETTERS = re.compile(r"[A-Z](?:[ ,]*[A-Z])+")


@dataclass(frozen=True)
class Unsettled:
    """A row whose gold names a choice, in a way that only the whole column can tell."""

    choices: Choices
    column: Column
    is_stored_as_number: bool
    is_lettered: bool  # the prompt shows the letters
    needs_all: bool  # its golds are parts of one answer


class ChoiceGolds:
    def __init__(self, reading: ReaderOptions, needs_answer: bool) -> None:
        self.reading, self.needs_answer = reading, needs_answer
        self._unsettled: dict[int, Unsettled] = {}  # by the id of the problem
        # The first rows to be settled decide these, for any that follow.
        self._numberings: dict[Column, str] = {}
        self._are_texts: dict[Column, bool] = {}
        self._has_several: bool | None = None

    def add(self, problem: Problem, row: Unsettled) -> None:
        self._unsettled[id(problem)] = row

    def settle(self, found: ProblemSet) -> None:
        if not self._unsettled:
            return
        unsettled, self._unsettled = self._unsettled, {}
        by_column: dict[Column, list[tuple[Unsettled, str]]] = defaultdict(list)
        for problem in found.problems:
            if row := unsettled.get(id(problem)):
                by_column[row.column] += [(row, gold) for gold in problem.golds]
        for column, rows in by_column.items():
            if column not in self._numberings:
                self._numberings[column] = self._numbering(found.origin, column, rows)
                self._are_texts[column] = _are_texts(rows)
        problems, found.problems, has_several = found.problems, [], False
        for problem in problems:
            if row := unsettled.get(id(problem)):
                numbering, are_texts = self._numberings[row.column], self._are_texts[row.column]
                named = [_named(row, gold, numbering, are_texts) for gold in problem.golds]
                golds = tuple(dict.fromkeys(filter(None, named)))
                if row.needs_all and len(named) > 1:
                    golds = (", ".join(sorted(golds)),) if all(named) else ()
                if golds and row.is_lettered and _SEVERAL_LETTERS.fullmatch(golds[0]):
                    golds, has_several = spellings_of_letters(golds[0]), True
                if golds:
                    problem = problem.with_golds(golds)
                elif self.needs_answer and row.is_lettered:
                    found.leave_out(problem.number, "the answer is none of the choices (prompt_template can omit them)")
                    continue
            found.problems.append(problem)
        if self._has_several is None:
            self._has_several = has_several
        if has_several or self._has_several:  # in every row, or the wording would tell how many are right
            found.problems = list(map(asking_for_every_letter, found.problems))

    def _numbering(self, origin: str, column: Column, rows: list[tuple[Unsettled, str]]) -> str:
        numbers = [(row.choices, gold) for row, gold in rows if is_whole_number(gold)]
        if self.reading.choice_numbering != "auto" or not numbers:
            return self.reading.choice_numbering
        name, first = ".".join(column), next(row for row, gold in rows if is_whole_number(gold))
        index = "from_1" if first.choices.labels[:1] == ["1"] else "from_0"
        is_index = first.is_stored_as_number or re.search("idx|index|label|key|cop|_id$|_num", name.lower())
        try:
            numbering, is_doubtful = choose_numbering(numbers, [index, "text"] if is_index else ["text", index])
        except AapoError as error:
            if not self.needs_answer:
                return "text"
            raise AapoError(f"{origin}: in the column {name}, {error}") from None
        if is_doubtful:
            choices, gold = numbers[0]
            at = choices.by_number(gold, numbering)
            example = "" if at is None else f", so {gold} is {LETTERS[at]} ({choices.texts[at]:.40})"
            warn(
                f"{origin} does not show how the numbers in {name} name a choice. Each is taken as "
                f"{NUMBERINGS[numbering]}{example}. If that is wrong, set choice_numbering: {', '.join(NUMBERINGS)}."
            )
        return numbering


def _are_texts(rows: list[tuple[Unsettled, str]]) -> bool:
    """Where choices are themselves letters, a column of choices' texts must not be taken for one of labels."""
    all_name_a_text = all(row.choices.by_text(gold) is not None for row, gold in rows)
    return all_name_a_text and any(row.choices.by_letter(gold) is None for row, gold in rows)


def _named(row: Unsettled, gold: str, numbering: str, are_texts: bool) -> str | None:
    """The letter of the choice that a gold names; or its text, if the prompt shows no letters."""
    choices = row.choices
    if is_whole_number(gold):
        index = choices.by_number(gold, numbering)
    elif not are_texts and (index := choices.by_letter(gold)) is not None:
        return LETTERS[index]
    elif (index := choices.by_text(gold)) is None:
        is_several = _SEVERAL_LETTERS.fullmatch(gold) and max(gold) < chr(ord("A") + len(choices.texts))
        return gold if is_several else None
    return None if index is None else LETTERS[index] if row.is_lettered else choices.texts[index]
