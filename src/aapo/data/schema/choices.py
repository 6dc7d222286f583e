"""Parsing the choices of a multiple-choice row, in the many ways that datasets store them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from string import ascii_uppercase
from typing import Any

from aapo.data.rows import column_key, from_numpy, is_blank
from aapo.data.schema.columns import LIST, LIST_OF_OBJECTS, LIST_OR_OBJECT, parse_nested
from aapo.utils.storage import digest

LETTERS = ascii_uppercase
_FROM_0 = [str(number) for number in range(26)]
_FROM_1 = [str(number) for number in range(1, 27)]

# A column that holds all the choices has one of these names, in order of preference.
CHOICE_LIST_NAMES = ["choices", "options", "question.choices", "answer_choices", "answer_options", "endings"]
CHOICE_LIST_NAMES += ["candidates", "multiple_choice_targets", "mc1_targets", "target_scores", "choice", "option"]
CHOICE_LIST_NAMES += ["alternatives", "answer_option_list", "answer_candidates", "option_list", "choice_list"]
CHOICE_LIST_NAMES += ["mc_options"]
# This matches the name of a column that holds one choice. The groups are the prefix and the label.
_CHOICE_COLUMN = re.compile(
    r"(|op|sol|(?:mc_|answer_)?(?:opt|option|choice|answer|ans|ending|alternative|candidate)_?)([a-j]|\d\d?)"
)
_DISTRACTOR_COLUMN = re.compile(r"(?:incorrect_answer|wrong_answer|distractor)(?:s|_?\d)?")
_LABEL_PATTERN = r"\(?({}) ?[).:\]]"  # Formatted with "A", this matches "(A)", "A." and "A:".
_QUOTED = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)\"""")


@dataclass(frozen=True)
class Choices:
    """The choices of one row. Each `index_by_` method returns the index of the choice that a gold names, or None."""

    texts: Sequence[str]
    labels: Sequence[str] = ()  # These are the row's own labels, such as A, B or 1, 2.
    correct: Sequence[int] = ()  # These are the indices of the right choices, if the choices themselves mark them.
    lines: Sequence[str] = ()  # These are the choices as written, if they already begin with A, B and so on.

    def render(self) -> str:
        """Return the choices as a prompt shows them, one a line: "A. iron"."""
        lettered = [f"{letter}. {text}" for letter, text in zip(LETTERS, self.texts, strict=False)]
        return "\n".join(self.lines or lettered)

    def are_lettered_in(self, prompt: str) -> bool:
        """Return whether the prompt shows every choice after its letter, as in "A. iron" or "(a) Iron"."""
        return all(
            re.search(rf"(?<![^\W\d]){letter}\W{{1,8}}{re.escape(text)}", prompt, re.IGNORECASE)
            for letter, text in zip(LETTERS, self.texts, strict=False)
        )

    def shuffled(self) -> "Choices":
        """Return a shuffled copy without the row's own labels, because some files always put the right choice first.

        The order is derived from the texts, so the same choices are always shuffled alike.
        """
        order = sorted(range(len(self.texts)), key=lambda index: digest(index, self.texts))
        return Choices([self.texts[index] for index in order], correct=[order.index(index) for index in self.correct])

    def index_by_letter(self, gold: str) -> int | None:
        """Return the index of the choice that a gold such as "C", "(c)" or "C. mercury" names, or None.

        Text after the letter must be that choice's own, so "C. tin" gives None if C is mercury.
        """
        gold = re.sub(r"^\\(?:text|math)\w{0,2}\s*\{([^{}]*)\}(?:\\ )?", r"\1", gold).strip()
        match = re.fullmatch(r"(?:(?:option|choice|answer)[ _]?)?\(?([a-z])(?: ?[).:]\s*(.*))?", gold, re.I | re.S)
        labels = [label.upper() for label in self.labels if label.isalpha()] or list(LETTERS[: len(self.texts)])
        if not match or match[1].upper() not in labels:
            return None
        index = labels.index(match[1].upper())
        text = match[2]
        return index if not text or _normalise(text) == _normalise(self.texts[index]) else None

    def index_by_text(self, gold: str) -> int | None:
        """Return the index of the choice whose text is the gold, or None if there is none.

        An exact match comes first. Failing that, case, spacing, outer dollar signs and full stops, and a final ".0" are
        ignored.
        """
        if gold in self.texts:
            return self.texts.index(gold)
        return next((index for index, text in enumerate(self.texts) if _normalise(text) == _normalise(gold)), None)

    def index_by_number(self, gold: str, numbering: str) -> int | None:
        """Return the index of the choice that a whole number names, or None if it names no choice.

        With `numbering` "from_0" or "from_1" the number is the choice's position, and with "text" it is its text.
        """
        if numbering == "text":
            return self.index_by_text(gold)
        first_number = 1 if numbering == "from_1" else 0
        index = int(float(gold)) - first_number
        return index if 0 <= index < len(self.texts) else None


def is_whole_number(gold: str) -> bool:
    """Return whether a gold is an integer of at most nine digits, such as "-3" or "3.0"."""
    return re.fullmatch(r"-?\d{1,9}(?:\.0)?", gold) is not None


def letters_from_mask(answer: object, choices: Choices) -> list[str]:
    """Return the letters of the choices that a list of 0s and 1s marks as right: [0, 0, 1] gives ["C"].

    Any answer without exactly one 0 or 1 for each choice gives an empty list, and so does one that is itself the text
    of a choice.
    """
    text = str(answer)
    if not re.fullmatch(r"\[[01](?:,? [01])+\]", text):
        return []
    flags = re.findall("[01]", text)
    if len(flags) != len(choices.texts) or choices.index_by_text(text) is not None:
        return []
    return [LETTERS[index] for index, flag in enumerate(flags) if flag == "1"]


def spell_letters(text: str) -> tuple[str, str]:
    """Return the two accepted spellings of several right choices: "C A" gives ("A, C", "AC")."""
    letters = sorted(set(text) & set(LETTERS))
    return ", ".join(letters), "".join(letters)


def _normalise(text: str) -> str:
    """Return a choice's text in lower case, without extra spaces, outer dollars and full stops, or a final ".0"."""
    return re.sub(r"(?<=\d)\.0$", "", " ".join(text.lower().strip("$. ").split()))


def find_choice_columns(names: Iterable[str]) -> dict[str, str]:
    """Return the longest series of columns such as A, B, C or option1, option2, as a dict from label to column name.

    For example, ["q", "option1", "option2"] gives {"1": "option1", "2": "option2"}. A series has at least two columns
    and runs from A, 0 or 1 without a gap. The dict is empty if there is no such series.
    """
    series_by_prefix: dict[str, dict[str, str]] = {}
    for name in names:
        match = _CHOICE_COLUMN.fullmatch(column_key(name))
        if match and (match[1] or match[2].isalpha()):
            series_by_prefix.setdefault(match[1], {})[match[2].upper()] = name
    for series in sorted(series_by_prefix.values(), key=len, reverse=True):
        for all_labels in (LETTERS, _FROM_0, _FROM_1):
            labels = all_labels[: len(series)]
            if len(series) > 1 and set(labels) == series.keys():
                return {label: series[label] for label in labels}
    return {}


def find_distractor_columns(names: Iterable[str]) -> list[str]:
    """Return the columns that hold wrong answers, such as "Incorrect Answer 1"."""
    return [name for name in names if _DISTRACTOR_COLUMN.fullmatch(column_key(name))]


def read_choices(value: Any) -> Choices | None:
    """Parse the choices in a cell such as ["iron", "tin"], {"A": "iron", "B": "tin"} or "iron, tin".

    Return None if the cell holds fewer than two choices, or holds something else.
    """
    if isinstance(value, str) and not re.search(r"""['"]\s+['"]""", value):  # numpy prints a list without commas.
        value = parse_nested(value, f"(?:{LIST_OF_OBJECTS}|{LIST_OR_OBJECT})")
    if isinstance(value, str):
        return _parse_text(value.strip())
    value = from_numpy(value)
    if isinstance(value, Mapping):
        return _parse_object({key: parse_nested(field, LIST) for key, field in value.items()})
    if not isinstance(value, list | tuple):
        return None
    items = [item[0] if isinstance(item, list) and len(item) == 1 else item for item in value]
    if items and all(isinstance(item, list | tuple) and len(item) == 2 for item in items):
        items = [dict(enumerate(item)) for item in items]
    if items and all(isinstance(item, Mapping) for item in items):
        return _parse_records(items)
    return _parse_list(items)


def _parse_records(records: Sequence[Mapping]) -> Choices | None:
    """Parse a list with an object for each choice, such as {"label": "A", "text": "iron"}.

    A field such as `is_correct` marks the right choices. The text is in a field with a usual name, or else in the only
    field beside the labels. Return None if there is no such field, or if there are fewer than two choices.
    """
    keys = dict.fromkeys(key for record in records for key in record)
    fields = {key: [record.get(key) for record in records] for key in keys}
    have_one_field = all(sum(value is not None for value in record.values()) == 1 for record in records)
    if have_one_field and len(fields) == len(records):  # These look like [{"A": "iron"}, {"B": "tin"}].
        return _parse_object({key: value for record in records for key, value in record.items() if value is not None})

    text_key = next((key for key in ("text", "value", "content", "option", "choice", "answer") if key in fields), None)
    as_labels = {key: [str(value).strip("(). ").upper() for value in values] for key, values in fields.items()}
    label_keys = (
        key
        for all_labels in (LETTERS, _FROM_1, _FROM_0)
        for key in fields
        if key != text_key and sorted(as_labels[key]) == sorted(all_labels[: len(records)])
    )
    label_key = next(label_keys, None)
    other_keys = [key for key in fields if key != label_key]
    if text_key is None and len(other_keys) != 1:
        return None
    texts = fields[other_keys[0] if text_key is None else text_key]
    for key in ("is_correct", "isCorrect", "correct", "score", "label"):
        if key in fields and (scored := _parse_scored(texts, fields[key])):
            return scored
    if label_key is None:
        return _parse_object({"text": texts, "label": fields.get("label")})
    return _parse_list(texts, as_labels[label_key])


def _parse_object(fields: Mapping) -> Choices | None:
    """Parse {"text": [...], "label": [...]}, {"A": "iron", "B": "tin"} or {"iron": 0, "tin": 1}.

    In the last form, a 1 marks a right choice. Return None for any other object, or for fewer than two choices.
    """
    texts = fields.get("text", fields.get("choices"))
    if isinstance(texts, list):
        labels = fields.get("label", fields.get("labels")) or []
        if len(labels) != len(texts):
            return _parse_list(texts)
        if all(isinstance(label, str) for label in labels):
            return _parse_list(texts, labels)
        return _parse_list(texts) if None in labels else _parse_scored(texts, labels)
    fields = {str(key).strip("(). "): value for key, value in fields.items()}
    if series := find_choice_columns(f"option{key}" for key in fields):
        by_label = {key.upper(): value for key, value in fields.items()}
        if len(series) == len(fields) and series.keys() == by_label.keys():
            return _parse_list([by_label[label] for label in series], list(series))
    scores = {text: score for text, score in fields.items() if score is not None}  # Arrow pads objects with nulls.
    return _parse_scored(list(scores), list(scores.values()))


def _parse_scored(texts: Sequence[object], scores: Sequence[object]) -> Choices | None:
    """Return the choices with those that score 1 marked as right.

    Return None unless there are at least two choices, every score is 0 or 1, and some score is 1.
    """
    if not all(score in (0, 1) for score in scores) or len(texts) < 2 or 1 not in scores:
        return None
    correct = [index for index, score in enumerate(scores) if score]
    return Choices([str(text).strip() for text in texts], correct=correct)


def _parse_list(items: Sequence[object], labels: Sequence[str] = ()) -> Choices | None:
    """Parse a flat list of two or more choices, which may begin with their letters, as in ["(A) iron", "(B) tin"].

    If all begin with their letters, those are removed from the texts and `labels`, the row's own labels for the items,
    are not used. Blank items at the end are dropped. Return None if fewer than two remain or an item is nested.
    """
    if any(isinstance(item, Mapping | list) for item in items):
        return None
    texts = ["" if is_blank(item) else str(item).strip() for item in items]
    while texts and not texts[-1]:
        texts.pop()
    if len(texts) < 2:
        return None
    matches = [
        re.match(_LABEL_PATTERN.format(letter), text, re.I) for letter, text in zip(LETTERS, texts, strict=False)
    ]
    prefixes = [match for match in matches if match]
    if len(prefixes) < len(texts):
        return Choices(texts, labels[: len(texts)])
    bare_texts = [text[prefix.end() :].strip() for text, prefix in zip(texts, prefixes, strict=True)]
    return Choices(bare_texts, lines=texts if all(prefix[1].isupper() for prefix in prefixes) else ())


def _parse_text(text: str) -> Choices | None:
    """Parse choices in one text: "['iron' 'tin']", "A. iron B. tin" or "iron | tin".

    Lines, semicolons and commas also separate choices. Return None if there are fewer than two.
    """
    is_bracketed = text.startswith("[") and text.endswith("]")
    if is_bracketed and (quoted := _QUOTED.findall(text)):
        return _parse_list([single or double for single, double in quoted])
    for all_labels in (LETTERS, LETTERS.lower(), _FROM_1):
        labels = _find_labels(text, all_labels)
        if len(labels) > 1 and not re.search(r"\d", text[: labels[0].start()]):
            ends = [label.start() for label in labels[1:]] + [len(text)]
            texts = [text[label.end() : end].strip().strip(",;| ") for label, end in zip(labels, ends, strict=True)]
            return Choices(texts, [label[1] for label in labels])
    if is_bracketed:
        text = text[1:-1]
    separator = next((separator for separator in ("\n", "|", ";", ", ") if separator in text), ",")
    return _parse_list([item for item in text.split(separator) if item.strip()])


def _find_labels(text: str, labels: Iterable[str]) -> list[re.Match[str]]:
    """Find the labels in the text in their order, and stop at the first one that is missing.

    A label counts only with punctuation after it, so with the labels "ABCD", "A. iron (B) tin D. zinc" gives the
    matches "A." and "(B)".
    """
    matches: list[re.Match[str]] = []
    for label in labels:
        pattern = rf"(?<![^\s,;|]){_LABEL_PATTERN.format(label)}"
        if label.isdigit():
            pattern += r"(?!\d)"  # The "1." of 1.5 is no label.
        match = re.compile(pattern).search(text, matches[-1].end() if matches else 0)
        if not match:
            break
        matches.append(match)
    return matches
