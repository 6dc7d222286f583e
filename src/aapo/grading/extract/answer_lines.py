"""Reading answer lines, which give the answer after a marker such as "####", "Answer:" or "the answer is"."""

import re
from itertools import pairwise

from aapo.grading.extract.options import leading_option
from aapo.grading.extract.values import (
    MAX_SEARCH_CHARACTERS,
    Value,
    find_values,
    is_bare_answer,
    join_values,
    text_between,
)
from aapo.grading.extract.wording import are_listed_together, drop_denied, is_supposed

_MARKER = re.compile(
    r"(?<!#)#### {0,3}(?=[^\sA-Za-z#*])(?!\d{1,2}[.)] \w)"  # This is GSM8K's marker, and not a Markdown heading.
    r"|\banswer(?:\*\*)? {0,3}(?:[:：=]|(?:to [^.\n]{1,60}? )?(?:is|(?:would|must|should|will) be)\b:?)"
    r"|\bfinal answer\*{0,2} {0,3}(?=\n)"
    r"|\b(?:correct|right|best) (?:option|choice)(?:\*\*)? {0,3}(?::|is\b:?)"
    r"|答案?(?:[是为為][:：]?|[:：])|[故应以此案题]选(?:项[是为]|择)?[:：]?|正确的?选项[是为][:：]?",
    re.IGNORECASE,
)
_FINAL_MARKER = re.compile(r"(?i)\bfinal answer is:?")
_ENDS_IN_OR = re.compile(r"(?i)\b(?:or|alternatively),? (?:the )?$")
# This may come between a marker and a value that follows it directly: "about", "n =", "**".
_LEAD_IN = re.compile(r"(?:[\s*$]|\\\$|\b(?:about|approximately|exactly|therefore|thus)\b|\w{1,8} ?[=≈]|≈)*")
_ENDS_IN_EQUALS = re.compile(
    r"(?:\b(?:is|are|was|were|be|equals?|equal to)|[=≈是为])(?: about| approximately| exactly)?[\s:*$]*$"
)
# A number after one of these words is only a circumstance, like the 4 in "She reads 31 pages in 4 days".
_ENDS_IN_CIRCUMSTANCE = re.compile(
    r"(?i)\b(?:after|in|for|on|at|per|over|within|during|from|the|all|each|every|these) \$?$"
)
_BEGINS_WITH_CIRCUMSTANCE = re.compile(r"(?i)(?:after|in|for|on|at|the|all|if|when|with)\b")
_REASON = re.compile(r"\b(?:because|since|which|when|where|if|given)\b|, as\b")
_LABELLED_VALUE = re.compile(r"\S{1,8} ?= ?\S+")
_NUMBER_WITH_ASIDE = re.compile(r"[\d.]+ \(.*\)$")  # 31 (9 + 22)


def split_at_answer_marker(reply: str) -> tuple[str, str] | None:
    """Return the text before and after the last marker such as "Answer:" or "####", or None if there is none.

    A supposition such as "if the answer is" is no marker. The text after is limited in length, and loses its leading
    white space, stars and colons.
    """
    if markers := _last_markers(reply):
        return reply[: markers[-1].start()], _text_after(markers[-1])
    before, marker, line = reply.rstrip().rpartition("####")
    return (before, line.strip()) if marker and "\n" not in line else None


def extract_stated_answer(reply: str, must_follow_marker: bool = False) -> str | None:
    """Return the answer after the last marker, such as "Answer:", that is followed by one, or None if none is.

    The answer is an option's letter, one or more values, or one or two words, from the sentence after the marker.
    Denied values and suppositions such as "if the answer is" are skipped. "The answer is 30 or the answer is 31" gives
    "30 , 31". With `must_follow_marker`, only a lead-in such as "about" may come between the marker and a value.
    """
    markers = _last_markers(reply)
    for index, marker in reversed(list(enumerate(markers))):
        answer = _read_statement(_text_after(marker), must_follow_marker)
        if answer is None:
            continue
        if index > 0 and _ENDS_IN_OR.search(reply[max(0, marker.start() - 20) : marker.start()]):
            previous = _read_statement(_text_after(markers[index - 1])) or ""
            return f"{previous} , {answer}"
        return answer
    return None


def extract_value_called_final(text: str) -> str | None:
    """Return the value that directly follows the last "final answer is", with any that are listed with it.

    Return None if there is no such value, if even a word such as "about" comes first, or if the phrase only makes a
    supposition, as in "if the final answer is 31".
    """
    markers = list(_FINAL_MARKER.finditer(text))
    if not markers or is_supposed(markers[-1]):
        return None
    after = _text_after(markers[-1])
    values = find_values(after)
    return _read_statement(after) if values and not after[: values[0].start()].strip("$") else None


def _last_markers(reply: str) -> list[re.Match[str]]:
    """Return the reply's last five markers such as "Answer:", less any that only suppose, like "if the answer is"."""
    return [marker for marker in list(_MARKER.finditer(reply))[-5:] if not is_supposed(marker)]


def _text_after(marker: re.Match[str]) -> str:
    """Return up to `MAX_SEARCH_CHARACTERS` of text after the marker, without leading spaces, stars or colons."""
    return marker.string[marker.end() : marker.end() + MAX_SEARCH_CHARACTERS].lstrip(" \t\r\n*:")


def _read_statement(text: str, must_follow_marker: bool = False) -> str | None:
    """Return the answer in the first sentence of the text after a marker, or None if that sentence gives none.

    An answer is an option's letter, one or more values joined by " , ", or one or two words. Denied values are skipped,
    so "not 30 but 31 apples" gives "31". With `must_follow_marker`, return None if any prose but a lead-in such as
    "about" or "n =" comes before the value.
    """
    if option := leading_option(text):
        return option
    sentence = re.split(r"\.\s|[\n。]", text, maxsplit=1)[0]
    stripped = sentence.strip(" *.")
    all_values = find_values(text)
    if all_values and len(stripped) > 3 and re.fullmatch("[a-z]+", stripped):
        return None  # The word is a remark, as in "The answer is simple. Adding 9 gives 31."
    values = drop_denied(all_values)
    later_values = [value for value in values if value.start() >= len(sentence)]
    if later_values and stripped.endswith((":", " is")):  # The sentence leads up to a displayed formula.
        values = later_values
        sentence = text[: later_values[0].end()]
    in_sentence = [value for value in values if value.start() < len(sentence)]
    if not in_sentence and all_values and all_values[0].start() < len(sentence):
        return None  # The sentence denies every value that it holds.
    if yes_or_no := re.match(r"(?i)(?:yes|no|true|false)(?=[,;])", stripped):
        return yes_or_no[0]
    if not in_sentence:
        return stripped if stripped and (is_bare_answer(stripped) or len(stripped.split()) <= 2) else None

    index = values.index(_asserted_value(sentence, in_sentence))
    if must_follow_marker and not _follows_marker(values[: index + 1]):
        return None
    offered = _list_around(values, index)
    is_only_maths = is_bare_answer(stripped) or _LABELLED_VALUE.fullmatch(stripped)
    if is_only_maths and offered[-1].start() < len(sentence) and not _NUMBER_WITH_ASIDE.match(stripped):
        return stripped
    return join_values(offered)


def _asserted_value(sentence: str, values: list[Value]) -> Value:
    """Return the one of a sentence's `values` that it gives as its answer, like the 31 of "She reads 31 in 4 days".

    A value that opens the sentence, or follows "is" or "=", is preferred. Otherwise it is the last number that is no
    mere circumstance, as "in 4 days" is. Values in a later reason, such as "because ...", are ignored.
    """
    if reason := _REASON.search(sentence, values[0].end()):
        values = [value for value in values if value.start() < reason.start()]
    equated = [value for value in values if _ENDS_IN_EQUALS.search(sentence[: value.start()][-30:])]
    opens_with_value = len(sentence[: values[0].start()].split()) <= 1 and not re.search("[\u4e00-\u9fff]", sentence)
    if opens_with_value:
        if results := [value for value in equated if "=" in sentence[: value.start()][-3:]]:
            return results[-1]  # As in "9 + 22 = 31 apples", the sentence works the value out.
        is_subject = len(values) > 1 and re.fullmatch(r"\W*(?:is|equals)\W*", text_between(values[0], values[1]))
        if not is_subject and not _BEGINS_WITH_CIRCUMSTANCE.match(sentence):
            return values[0]
    numbers = [value for value in values if re.search(r"\d", value[0])]
    equated_numbers = [value for value in equated if value in numbers]
    main_numbers = [value for value in numbers if not _ENDS_IN_CIRCUMSTANCE.search(sentence[: value.start()][-12:])]
    return (equated_numbers or equated or main_numbers or numbers or values)[-1]


def _follows_marker(values: list[Value]) -> bool:
    """Return whether the last value comes straight after the marker, or at the end of a chain of = signs that does.

    The values are the first ones in the text after a marker. A lead-in such as "about" or "n =" is allowed.
    """
    is_chain = all(text_between(left, right).strip() in ("=", "≈") for left, right in pairwise(values))
    before_first = values[0].string[: values[0].start()]
    return is_chain and _LEAD_IN.fullmatch(before_first[:40]) is not None


def _list_around(values: list[Value], index: int) -> list[Value]:
    """Return the value at this index, with the neighbours that form a list, a range or a hedge with it."""
    first = last = index
    while first > 0 and are_listed_together(values[first - 1], values[first]):
        first -= 1
    while last + 1 < len(values) and are_listed_together(values[last], values[last + 1]):
        last += 1
    return values[first : last + 1]
