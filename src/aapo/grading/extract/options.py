"""Finding the letter of a multiple-choice option in prose."""

import re

from aapo.grading.extract.values import is_bare_answer

# This matches B, (B) and **B**, but not the words "A" and "I".
_LETTER = r"[(（*$]{0,3}(?!A (?!(?:or|and|is|as|because|since)\b)[a-z]|I [a-z])([A-J])(?![A-Za-z\d'_^(])[)）*$]{0,3}"
_OPTION = re.compile(rf"(?:(?i:option|choice|letter) )?{_LETTER}(?! ?(?:[=+/<>]|- ?\w\b))")  # "B + 1" is a formula.
# "or C", ", C" and " (C)"
_FURTHER_OPTION = re.compile(
    rf"(?:\bor|\band|^ ?[,/&、]|或者?|和)(?: maybe| perhaps)? ?(?:option )?{_LETTER}| \(?([A-J])\)"
)
# "B is correct" and "choose option B". One of the two groups holds the letter.
CHOSEN_OPTION = re.compile(
    rf"(?<!\w){_LETTER} is (?:the )?(?:correct|right|best|answer)\b"
    rf"|\b(?:(?:choose|pick|select|go with)(?: option)?|is option|is(?= \([A-J]\))) {_LETTER}"
)


def leading_option(text: str) -> str | None:
    """Return the multiple-choice option, from A to J, that the text begins with, or None if there is none.

    One word or value after the letter is kept: "B. 12" gives "(B) 12", but "B because it is" gives "B". If the sentence
    offers other letters, they are all returned, as in "B , C". "A cat" and "B + 1" hold no option.
    """
    line = text.partition("\n")[0][:300]
    option = _OPTION.match(line)
    if option is None:
        return None
    letter = option[1]
    sentence = re.split(r"(?<=..)\.\s", line[option.end() :], maxsplit=1)[0]
    if further := [match[1] or match[2] for match in _FURTHER_OPTION.finditer(sentence)]:
        return " , ".join([letter, *further])
    value = sentence.strip(" *.:：。")
    return f"({letter}) {value}" if is_bare_answer(value) else letter
