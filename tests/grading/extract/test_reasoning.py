"""Answers inside a model's reasoning do not count."""

import pytest

import aapo
from aapo.data.schema.solutions import extract_final_value
from aapo.grading.extract.reasoning import KNOWN_MARKERS


@pytest.mark.parametrize(
    ("gold", "completion", "expected"),
    [
        ("31", "<think>So \\boxed{31}, unless", False),
        ("31", "<think>\\boxed{31}</think> I cannot say.", False),
        ("31", "<think>a</think>\\boxed{31}", True),
        ("31", "[THINK]So \\boxed{31}, unless", False),
        ("31", "[THINK]\\boxed{30}[/THINK]It is 31.", True),
        ("31", "<|channel|>analysis<|message|>The answer is 31. But", False),
        ("31", "<|channel|>analysis<|message|>\\boxed{30}<|end|><|start|>assistant<|channel|>final<|message|>31", True),
        ("31", "<|channel>thought\n\\boxed{31}", False),
        ("C", "<|channel>thought\n\\boxed{B}<channel|>C<turn|>", True),
        ("31", "[THINK]Hm.</think> \\boxed{31}, unless", False),
        ("31", "<think>I may write </thought> or <reasoning>.</think> \\boxed{31}", True),
        ("31", "\\boxed{31} <think>Or 30?</think>", True),
    ],
    ids=lambda value: str(value)[:40],
)
def test_only_the_text_outside_the_reasoning_is_graded(gold, completion, expected):
    assert aapo.grade(completion, gold) is expected


@pytest.mark.parametrize(("opening", "closing"), KNOWN_MARKERS)
def test_a_worked_solution_loses_its_reasoning(opening, closing):
    solution = f"{opening}Is it \\boxed{{3}}? No, one was missed.{closing}There are \\boxed{{4}}."
    assert extract_final_value(solution) == ("4", False)
