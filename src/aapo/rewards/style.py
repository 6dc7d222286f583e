"""open-r1's rewards for how a completion is written: with its tags, in steps, without repetition, and briefly."""

import re
from collections.abc import Sequence

_TAGS = ("<think>\n", "\n</think>\n", "\n<answer>\n", "\n</answer>")
_STEP_MARKER = re.compile(r"\A\d+\.|\n[-*]|Step \d+:|(?:First|Second|Next|Finally),")


def score_tag_count(text: str) -> float:
    """Return 0.25 for each of <think>, </think>, <answer> and </answer> that occurs once with its line breaks."""
    return sum(text.count(tag) == 1 for tag in _TAGS) / 4


def score_code_format(text: str, language: str) -> float:
    """Return 1 if the text is reasoning in <think> tags, then <answer> tags round a fenced block in `language`."""
    if not text.startswith("<think>\n"):
        return 0.0
    rest = text
    for marker in ("<think>\n", "\n</think>\n<answer>\n", f"```{language}", "```"):
        rest = rest.partition(marker)[2]
    return float(re.search(r"\n</answer>$", rest, re.MULTILINE) is not None)


def score_reasoning_steps(text: str) -> float:
    """Return 1/3 for each marker of a step, such as "Step 1:", "First," or a bullet, up to a total of 1."""
    return min(len(_STEP_MARKER.findall(text)), 3) / 3


def score_repetition(text: str) -> float:
    """Return minus the share of the text's word trigrams that repeat an earlier one."""
    words = text.lower().split()
    trigrams = list(zip(words, words[1:], words[2:], strict=False))
    return len(set(trigrams)) / len(trigrams) - 1 if trigrams else 0.0


def score_brevity(lengths: Sequence[int], are_correct: Sequence[bool]) -> list[float]:
    """Return Kimi k1.5's length reward for one group, from 0.5 for its shortest answer to -0.5 for its longest.

    A wrong answer gets at most 0. If the lengths are all equal, every answer gets 0.
    """
    if len(set(lengths)) < 2:
        return [0.0] * len(lengths)
    middle = (max(lengths) + min(lengths)) / 2
    spread = max(lengths) - min(lengths)
    scores = [(middle - length) / spread for length in lengths]
    return [score if is_correct else min(score, 0.0) for score, is_correct in zip(scores, are_correct, strict=True)]
