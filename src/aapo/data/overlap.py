"""Finding held-out problems that also occur in the training data."""

import re
from collections import defaultdict
from collections.abc import Sequence

from aapo.data.problems import Problem

Words = tuple[str, ...]

_PREFIX_WORDS = 8  # A question with fewer words overlaps only a question that equals it.


def find_overlapping_rows(held_out: Sequence[Problem], training: Sequence[Problem]) -> list[int]:
    """Return the row numbers of the held-out questions that equal, contain or lie inside a training question.

    Case, spacing and punctuation other than arithmetic signs are ignored. Containment finds a question under a template
    or an added instruction, and counts only if the inner question has at least 8 words.
    """
    held_out_words = [_split_words(problem.question) for problem in held_out]
    training_words = [_split_words(problem.question) for problem in training]
    indices = {inner for inner, _ in _find_contained(held_out_words, training_words)}
    indices |= {outer for _, outer in _find_contained(training_words, held_out_words)}
    return [held_out[index].number for index in sorted(indices)]


def _split_words(text: str) -> Words:
    """Split text into lower-case words, digits and arithmetic signs: "Is X = 3.5?" gives ("is", "x", "=", "3", "5")."""
    return tuple(re.findall(r"[^\W_]+|[-+*/=^<>]", text.lower()))


def _find_contained(inner: Sequence[Words], outer: Sequence[Words]) -> set[tuple[int, int]]:
    """Return each pair (i, j) such that `inner[i]` equals `outer[j]` or occurs within it.

    An `inner[i]` of fewer than 8 words counts only where it equals `outer[j]`.
    """
    # The texts are indexed by their prefix and their length, so that a shared prefix does not make this quadratic.
    lengths_by_prefix: dict[Words, set[int]] = defaultdict(set)
    inner_indices: dict[Words, list[int]] = defaultdict(list)
    for index, words in enumerate(inner):
        inner_indices[words].append(index)
        if len(words) >= _PREFIX_WORDS:
            lengths_by_prefix[words[:_PREFIX_WORDS]].add(len(words))
    pairs = set()
    for index, words in enumerate(outer):
        spans = [words] + [
            words[start : start + length]
            for start in range(len(words))
            for length in lengths_by_prefix.get(words[start : start + _PREFIX_WORDS], ())
        ]
        pairs |= {(inner_index, index) for span in spans for inner_index in inner_indices.get(span, ())}
    return pairs
