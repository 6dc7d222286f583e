"""The paper's rewards, open-r1's for tags, and DAPO's length penalty. Lengths count tokens."""

import math
import re
from dataclasses import dataclass

NAMES: tuple[str, ...] = ("accuracy", "format", "cosine", "tag_count", "code", "binary_code", "code_format")
NAMES += ("reasoning_steps", "repetition_penalty", "length", "reasoning_gym")
NEED_A_VERDICT = ("accuracy", "cosine", "length", "reasoning_gym")
RUN_CODE = ("code", "binary_code")


def tag_count_reward(completion: str) -> float:
    """A quarter for each tag that stands exactly once, with its line breaks."""
    return sum(completion.count(tag) == 1 for tag in ("<think>\n", "\n</think>\n", "\n<answer>\n", "\n</answer>")) / 4


def code_format_reward(completion: str, language: str) -> float:
    """Reasoning in its tags, then an answer in its tags that holds a fenced block in `language`."""
    if not completion.startswith("<think>\n"):
        return 0.0
    rest = completion
    for mark in ("<think>\n", "\n</think>\n<answer>\n", f"```{language}", "```"):
        rest = rest.partition(mark)[2]
    return float(re.search(r"\n</answer>$", rest, re.MULTILINE) is not None)


def cosine_reward(length: int, limit: int, shortest: float, longest: float) -> float:
    """Equation 10: from `shortest` at length 0 to `longest` at the limit."""
    closeness = (1 + math.cos(math.pi * min(length / limit, 1))) / 2
    return longest + (shortest - longest) * closeness


def overlong_penalty(length: int, limit: int, buffer: int, factor: float) -> float:
    return min(0.0, -factor * (length - (limit - buffer)) / buffer)


@dataclass(frozen=True)
class LengthRewardConfig:
    """How length counts: in the cosine reward, and in DAPO's penalty."""

    max_completion_length: int
    cosine_min_value_correct: float
    cosine_max_value_correct: float
    cosine_min_value_wrong: float
    cosine_max_value_wrong: float
    cosine_max_len: int | None
    overlong_factor: float
    overlong_buffer: int | None

    def cosine(self, length: int, is_correct: bool) -> float:
        if is_correct:
            ends = self.cosine_max_value_correct, self.cosine_min_value_correct
        else:
            ends = self.cosine_min_value_wrong, self.cosine_max_value_wrong
        return cosine_reward(length, self.cosine_max_len or self.max_completion_length, *ends)

    def penalty(self, length: int) -> float:
        limit = self.max_completion_length
        return overlong_penalty(length, limit, self.overlong_buffer or max(1, limit // 5), self.overlong_factor)
