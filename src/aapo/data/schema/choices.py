"""The choices of a multiple-choice row, and which of them a gold names."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from string import ascii_uppercase
from typing import Any

from aapo.data.rows import column_key, is_blank
from aapo.data.schema.columns import unpacked
from aapo.errors import AapoError
from aapo.utils.storage import digest

LETTERS = ascii_uppercase
LIST_NAMES = ["choices", "options", "question.choices", "answer_choices", "answer_options", "endings", "candidates"]
LIST_NAMES += ["multiple_choice_targets", "mc1_targets", "target_scores", "choice", "option", "alternatives"]
LIST_NAMES += ["answer_option_list", "answer_candidates", "option_list", "choice_list", "mc_options"]
_LABELLED_COLUMN = re.compile(
    r"(|op|sol|(?:mc_|answer_)?(?:opt|option|choice|answer|ans|ending|alternative|candidate)_?)([a-j]|\d\d?)"
)
_WRONG_COLUMN = re.compile(r"(?:incorrect_answer|wrong_answer|distractor)(?:s|_?\d)?")
_LABEL = r"\(?({}) ?[).:\]]"
_QUOTED = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)\"""")

# The ways in which a number may name a choice.
NUMBERINGS = {"from_0": "an index from 0", "from_1": "an index from 1", "text": "the choice's own text"}


@dataclass(frozen=True)
class Choices:
    texts: Sequence[str]
    labels: Sequence[str] = ()  # the row's own, such as A, B or 1, 2
    correct: Sequence[int] = ()  # where the choices themselves say so
    lines: Sequence[str] = ()  # as written, if that is with our letters

    def render(self) -> str:
        return "\n".join(self.lines or map("{}. {}".format, LETTERS, self.texts))

    def are_lettered_in(self, prompt: str) -> bool:
        return all(
            re.search(rf"(?<![^\W\d]){letter}\W{{1,8}}{re.escape(text)}", prompt, re.IGNORECASE)
            for letter, text in zip(LETTERS, self.texts, strict=False)
        )

    def shuffled(self) -> "Choices":
        """For files that always put the right choice first. A row always gets the same order."""
        order = sorted(range(len(self.texts)), key=lambda index: digest(index, self.texts))
        return Choices([self.texts[index] for index in order], correct=[order.index(one) for one in self.correct])

    def by_letter(self, gold: str) -> int | None:
        """For C, (c) and "C. its text"."""
        gold = re.sub(r"^\\(?:text|math)\w{0,2}\s*\{([^{}]*)\}(?:\\ )?", r"\1", gold).strip()
        match = re.fullmatch(r"(?:(?:option|choice|answer)[ _]?)?\(?([a-z])(?: ?[).:]\s*(.*))?", gold, re.I | re.S)
        if not match:
            return None
        labels = [label.upper() for label in self.labels if label.isalpha()] or list(LETTERS[: len(self.texts)])
        index = labels.index(match[1].upper()) if match[1].upper() in labels else None
        return index if index is not None and (not match[2] or _plain(match[2]) == _plain(self.texts[index])) else None

    def by_text(self, gold: str) -> int | None:
        if gold in self.texts:
            return self.texts.index(gold)
        return next((index for index, text in enumerate(self.texts) if _plain(text) == _plain(gold)), None)

    def by_number(self, gold: str, numbering: str) -> int | None:
        if numbering == "text":
            return self.by_text(gold)
        index = int(float(gold)) - (numbering == "from_1")
        return index if 0 <= index < len(self.texts) else None


def is_whole_number(gold: str) -> bool:
    return re.fullmatch(r"-?\d{1,9}(?:\.0)?", gold) is not None


def marked_letters(answer: Any, choices: Choices) -> list[str]:
    """For an answer such as [0, 0, 1], with a mark for each choice; unless that is itself a choice."""
    text = str(answer)
    marks = re.findall("[01]", text) if re.fullmatch(r"\[[01](?:,? [01])+\]", text) else []
    is_marks = len(marks) == len(choices.texts) and choices.by_text(text) is None
    return [LETTERS[at] for at, mark in enumerate(marks) if is_marks and mark == "1"]


def spellings_of_letters(text: str) -> tuple[str, str]:
    """Several right choices, as "A, C" and as "AC"."""
    letters = sorted(set(text) & set(LETTERS))
    return ", ".join(letters), "".join(letters)


def _plain(text: str) -> str:
    return re.sub(r"(?<=\d)\.0$", "", " ".join(text.lower().strip("$. ").split()))


def labelled_columns(names: Iterable[Any]) -> dict[str, Any]:
    """By label, the columns of a run such as A, B, C or option1, option2."""
    runs: dict[str, dict[str, Any]] = {}
    for name in names:
        if (match := _LABELLED_COLUMN.fullmatch(column_key(name))) and (match[1] or match[2].isalpha()):
            runs.setdefault(match[1], {})[match[2].upper()] = name
    for run in sorted(runs.values(), key=len, reverse=True):
        for labels in (LETTERS, map(str, range(26)), map(str, range(1, 27))):
            wanted = list(labels)[: len(run)]
            if len(run) > 1 and set(wanted) == run.keys():
                return {label: run[label] for label in wanted}
    return {}


def wrong_answer_columns(names: Iterable[Any]) -> list[Any]:
    return [name for name in names if _WRONG_COLUMN.fullmatch(column_key(name))]


def read_choices(value: Any) -> Choices | None:
    """From a list, an object or a text. None if `value` is something else."""
    if isinstance(value, str) and not re.search(r"""['"]\s+['"]""", value):  # numpy prints a list without commas
        value = unpacked(value, r"(?:\[\s*\{|[\[{])")
    if isinstance(value, str):
        return _from_text(value.strip())
    value = unpacked(value, "")
    if isinstance(value, Mapping):
        return _from_object({key: unpacked(field, r"\[") for key, field in value.items()})
    if not isinstance(value, list | tuple):
        return None
    items = [item[0] if isinstance(item, list) and len(item) == 1 else item for item in value]
    if items and all(isinstance(item, list | tuple) and len(item) == 2 for item in items):
        items = [dict(enumerate(item)) for item in items]
    return _from_records(items) if items and all(isinstance(item, Mapping) for item in items) else _from_list(items)


def _from_records(items: Sequence[Mapping[Any, Any]]) -> Choices | None:
    """From an object for each choice, whatever its fields are called."""
    fields = {key: [item.get(key) for item in items] for one in items for key in one}
    if len(fields) == len(items) and all(sum(field is not None for field in item.values()) == 1 for item in items):
        return _from_object({key: field for item in items for key, field in item.items() if field is not None})
    runs = [list(run)[: len(items)] for run in (LETTERS, map(str, range(1, 27)), map(str, range(26)))]
    labels = {key: [str(one).strip("(). ").upper() for one in field] for key, field in fields.items()}
    text = next((key for key in ("text", "value", "content", "option", "choice", "answer") if key in fields), None)
    label = next((key for run in runs for key in fields if key != text and sorted(labels[key]) == sorted(run)), None)
    rest = [key for key in fields if key != label]
    if text is None and len(rest) != 1:
        return None
    texts = fields[rest[0] if text is None else text]
    for key in ("is_correct", "isCorrect", "correct", "score", "label"):
        if key in fields and (scored := _scored(texts, fields[key])):
            return scored
    if label is None:
        return _from_object({"text": texts, "label": fields.get("label")})
    return _from_list(texts, labels[label])


def _from_object(fields: Mapping[Any, Any]) -> Choices | None:
    texts = fields.get("text", fields.get("choices"))
    if isinstance(texts, list):
        marks = fields.get("label", fields.get("labels")) or []
        if len(marks) == len(texts) and all(isinstance(mark, str) for mark in marks):
            return _from_list(texts, marks)
        return _scored(texts, marks) if len(marks) == len(texts) and None not in marks else _from_list(texts)
    fields = {str(key).strip("(). "): value for key, value in fields.items()}
    if run := labelled_columns(f"option{key}" for key in fields):
        by_label = {key.upper(): value for key, value in fields.items()}
        if len(run) == len(fields) and run.keys() == by_label.keys():
            return _from_list([by_label[label] for label in run], list(run))
    scores = {text: score for text, score in fields.items() if score is not None}  # Arrow pads with nulls
    return _scored(list(scores), list(scores.values()))


def _scored(texts: Sequence[Any], scores: Sequence[Any]) -> Choices | None:
    if not all(score in (0, 1) for score in scores) or len(texts) < 2 or 1 not in scores:
        return None
    return Choices([str(text).strip() for text in texts], correct=[at for at, score in enumerate(scores) if score])


def _from_list(items: Sequence[Any], labels: Sequence[str] = ()) -> Choices | None:
    if any(isinstance(item, Mapping | list) for item in items):
        return None
    texts = ["" if is_blank(item) else str(item).strip() for item in items]
    while texts and not texts[-1]:
        texts.pop()
    if len(texts) < 2:
        return None
    own = [re.match(_LABEL.format(letter), text, re.I) for letter, text in zip(LETTERS, texts, strict=False)]
    if len(own) == len(texts) and all(own):
        bare = [text[match.end() :].strip() for text, match in zip(texts, own, strict=True) if match]
        return Choices(bare, lines=texts if all(match and match[1].isupper() for match in own) else ())
    return Choices(texts, labels[: len(texts)])


def _from_text(text: str) -> Choices | None:
    if text[:1] + text[-1:] == "[]" and (quoted := _QUOTED.findall(text)):
        return _from_list([single or double for single, double in quoted])
    for labels in (LETTERS, LETTERS.lower(), [str(number) for number in range(1, 27)]):
        starts: list[re.Match[str]] = []
        for label in labels:
            pattern = re.compile(rf"(?<![^\s,;|]){_LABEL.format(label)}" + r"(?!\d)" * label.isdigit())
            if not (match := pattern.search(text, starts[-1].end() if starts else 0)):
                break
            starts.append(match)
        if len(starts) > 1 and not re.search(r"\d", text[: starts[0].start()]):
            ends = [match.start() for match in starts[1:]] + [len(text)]
            texts = [text[match.end() : end].strip().strip(",;| ") for match, end in zip(starts, ends, strict=True)]
            return Choices(texts, [match[1] for match in starts])
    text = text[1:-1] if text[:1] + text[-1:] == "[]" else text
    separator = next((one for one in ("\n", "|", ";", ", ") if one in text), ",")
    return _from_list([item for item in text.split(separator) if item.strip()])


def choose_numbering(rows: Sequence[tuple[Choices, str]], likeliest: Sequence[str]) -> tuple[str, bool]:
    """The numbering that fits the most golds of a column, and whether another would fit as many, but differently."""
    named = {way: [choices.by_number(gold, way) for choices, gold in rows] for way in NUMBERINGS}
    fits = {way: len(rows) - indices.count(None) for way, indices in named.items()}
    best = max([*likeliest, *NUMBERINGS], key=fits.__getitem__)
    other = {"from_0": "from_1", "from_1": "from_0"}.get(best)
    if other and any(
        ours is None and theirs is not None for ours, theirs in zip(named[best], named[other], strict=True)
    ):
        raise AapoError(
            "some answers can only count the choices from 0, and others only from 1. "
            "Write the answers as letters, or set choice_numbering."
        )
    return best, any(fits[way] == fits[best] > 0 and named[way] != named[best] for way in NUMBERINGS)
