import random

import pytest

from aapo.rewards.style import score_brevity, score_reasoning_steps, score_repetition


@pytest.mark.parametrize(
    ("text", "thirds"),
    [("It is 4.", 0), ("1. Add\n2. Halve", 1), ("Step 1: add\n- halve", 2), ("First, a. Next, b.\n* c\n* d", 3)],
)
def test_marks_of_steps_count_up_to_three(text, thirds):
    assert score_reasoning_steps(text) == thirds / 3


def test_repetition_is_penalised_as_in_trl():
    trl_reward = pytest.importorskip("trl.rewards").get_repetition_penalty_reward()
    draw = random.Random(0)
    for length in range(30):
        ids = draw.choices(range(3), k=length)
        text = " ".join(draw.choice(["xX", "yY", "zZ"][word]) for word in ids)
        assert score_repetition(text) == pytest.approx(trl_reward(completion_ids=[ids])[0])


def test_brevity_pays_only_a_right_answer():
    assert score_brevity([10, 10, 20, 50, 50], [True, False, True, True, False]) == [0.5, 0, 0.25, -0.5, -0.5]
    assert score_brevity([7, 7], [True, False]) == [0, 0]
