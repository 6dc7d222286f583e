"""aapo.trl.rewards against trl.rewards."""

import random

import pytest

from aapo.trl import rewards as ours

theirs = pytest.importorskip("trl.rewards")


def as_chats(texts):
    return [[{"role": "assistant", "content": text}] for text in texts]


def test_the_rewards_of_form_and_length_are_trls():
    draw = random.Random(0)
    chats = as_chats("".join(draw.choices(["<think>", "</think>", "a", "\n"], k=n % 6)) for n in range(300))
    assert ours.think_format_reward(chats) == theirs.think_format_reward(chats)
    ids = [draw.choices(range(3), k=length) for length in range(30)]
    for name, *arguments in [("get_soft_overlong_punishment", 20, 8), ("get_repetition_penalty_reward", 2, -0.5)]:
        one, other = (getattr(module, name)(*arguments) for module in (ours, theirs))
        assert one(completion_ids=ids) == pytest.approx(other(completion_ids=ids)) and one.__name__ == other.__name__


@pytest.mark.slow
def test_the_rewards_of_accuracy_are_trls():
    texts = [
        r"<think>no</think> \boxed{0.5}",
        r"\boxed{3}",
        r"<think>\boxed{4}</think> \boxed{5}",
        r"</think>\boxed{1}",
    ]
    solutions = [r"$\frac{1}{2}$", r"Add them. We get $\boxed{3}$.", "4", "This is left to the reader to prove."]
    given = {"completions": as_chats(texts), "solution": solutions, "completion_ids": [[0] * n for n in (1, 4, 7, 2)]}
    assert ours.accuracy_reward(**given) == theirs.accuracy_reward(**given) == [1, 1, 0, None]
    assert ours.reasoning_accuracy_reward(**given) == theirs.reasoning_accuracy_reward(**given) == [1, 0, 0, None]
    one, other = (module.get_cosine_scaled_reward(9)(**given) for module in (ours, theirs))
    assert one == pytest.approx(other)
