"""The reward functions of `trl.rewards`, under the same names. Answers are graded by aapo's grader."""

from collections.abc import Callable, Sequence, Sized
from typing import Any

from aapo.data.schema.solutions import extract_final_value, reads_as_solution
from aapo.errors import AapoError
from aapo.evaluation.grade import grade_values
from aapo.rewards.builtin import LengthRewardConfig

__all__ = [
    "accuracy_reward",
    "get_cosine_scaled_reward",
    "get_repetition_penalty_reward",
    "get_soft_overlong_punishment",
    "reasoning_accuracy_reward",
    "think_format_reward",
]

_GRADER_TIMEOUT = 5.0


def accuracy_reward(completions: Sequence[Any], solution: Sequence[Any], **_: object) -> list[float | None]:
    """Return 1 if the final answer is that of the `solution` column, else 0, and None if the solution has none."""
    golds = [extract_final_value(str("" if text is None else text)).text for text in solution]
    gradable = [index for index, gold in enumerate(golds) if gold.strip() and not reads_as_solution(gold)]
    texts = [_text_of(completions[index]) for index in gradable]
    verdicts = grade_values(texts, [golds[index] for index in gradable], [None] * len(texts), _GRADER_TIMEOUT)
    rewards = {index: float(verdict.correct) for index, verdict in zip(gradable, verdicts, strict=True)}
    return [rewards.get(index) for index in range(len(completions))]


def reasoning_accuracy_reward(
    completions: Sequence[Any], solution: Sequence[Any], reasoning_delimiters: Sequence[str] | None = None, **_: object
) -> list[float | None]:
    """Return `accuracy_reward` of the text after the reasoning, and 0 if the reasoning never ends.

    Each of `reasoning_delimiters` is a marker that ends the reasoning. The default is </think>.
    """
    replies = []
    for text in map(_text_of, completions):
        delimiter = next((one for one in reasoning_delimiters or ["</think>"] if one in text), None)
        replies.append(text.rpartition(delimiter)[2] if delimiter else None)
    rewards = accuracy_reward([reply or "" for reply in replies], solution)
    return [0.0 if reply is None else reward for reply, reward in zip(replies, rewards, strict=True)]


def think_format_reward(completions: Sequence[Any], **_: object) -> list[float]:
    """Return 1 if the completion begins with its only <think>, and closes that."""
    texts = map(_text_of, completions)
    return [float(text.startswith("<think>") and text.count("<think>") == 1 and "</think>" in text) for text in texts]


def get_cosine_scaled_reward(
    max_len: int,
    min_value_wrong: float = -1.0,
    max_value_wrong: float = -0.5,
    min_value_correct: float = 0.5,
    max_value_correct: float = 1.0,
) -> Callable[..., list[float | None]]:
    """Return a reward that prefers short correct answers and long wrong ones, along a half cosine up to `max_len`."""
    values = (min_value_correct, max_value_correct, min_value_wrong, max_value_wrong)
    cosine = LengthRewardConfig(max_len, *values, cosine_max_len=None, overlong_factor=0, overlong_buffer=None).cosine

    def cosine_scaled_reward(
        completions: Sequence[Any], solution: Sequence[Any], completion_ids: Sequence[Sized], **_: object
    ) -> list[float | None]:
        pairs = zip(accuracy_reward(completions, solution), completion_ids, strict=True)
        return [None if accuracy is None else cosine(len(ids), bool(accuracy)) for accuracy, ids in pairs]

    return cosine_scaled_reward


def get_repetition_penalty_reward(ngram_size: int = 3, max_penalty: float = -1.0) -> Callable[..., list[float]]:
    """Return a reward of `max_penalty` times the share of a completion's token n-grams that are repeats."""
    if max_penalty > 0:
        raise AapoError(f"max_penalty cannot be {max_penalty}, which would reward repetition. Make it negative.")

    def repetition_penalty_reward(completion_ids: Sequence[Sequence[int]], **_: object) -> list[float]:
        rewards = []
        for ids in completion_ids:
            ngrams = [tuple(ids[start : start + ngram_size]) for start in range(len(ids) - ngram_size + 1)]
            rewards.append(max_penalty * (len(ngrams) - len(set(ngrams))) / max(1, len(ngrams)))
        return rewards

    return repetition_penalty_reward


def get_soft_overlong_punishment(max_completion_len: int, soft_punish_cache: int) -> Callable[..., list[float]]:
    """Return DAPO's reward, which falls from 0 to -1 over the `soft_punish_cache` tokens up to `max_completion_len`."""

    def soft_overlong_punishment_reward(completion_ids: Sequence[Sized], **_: object) -> list[float]:
        excesses = [len(ids) - (max_completion_len - soft_punish_cache) for ids in completion_ids]
        return [-min(1.0, excess / max(1, soft_punish_cache)) if excess > 0 else 0.0 for excess in excesses]

    return soft_overlong_punishment_reward


def _text_of(completion: Any) -> str:
    """Return a completion's text. As in TRL, that of a conversation is its first message."""
    return completion if isinstance(completion, str) else completion[0].get("content") or ""
