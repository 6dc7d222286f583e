"""Every real gold is graded correct against itself, and wrong against another row's different gold."""

import csv
import json
import random
import re
from fractions import Fraction

import pytest
from math_verify import parse, verify

import aapo
from aapo.data.io.sources import Location
from aapo.data.loading import load_problems

SETS = [
    *(f"{name}/test.jsonl" for name in ["aime24", "amc23", "gsm8k", "math500", "mawps", "minerva_math", "svamp"]),
    *["olympiadbench/test.jsonl", "gsm8k/train.jsonl", "arrow/asdiv_2k", "mmlu"],
    *["simplelr_qwen_level3to5/train.parquet", "simplelr_qwen_level3to5/test.parquet"],
    *["verl/deepscaler_sub.parquet", "verl/lightr1_minerva.parquet"],
]
MARKINGS = [
    lambda answer: f"So it is $\\boxed{{{answer}}}$.",
    lambda answer: f"<answer> {answer} </answer>",
    lambda answer: json.dumps({"answer": answer}),
]


def load_golds(path):
    if path.name != "mmlu":
        return sorted({gold for problem in load_problems(Location(str(path))).problems for gold in problem.golds})
    # The right choices' texts are the only real golds in words that there are many of.
    rows = [row for file in path.glob("*/*.csv") for row in csv.reader(file.read_text().splitlines(True))]
    return sorted({gold for row in rows for gold in (row[5], row[1 + "ABCD".index(row[5])])})


def may_be_equal(one, other):
    """Judge without our grader whether two golds have the same numbers or letters, or are equal to Math-Verify."""
    numbers = [sorted(map(Fraction, re.findall(r"\d+(?:\.\d+)?", gold.replace(",\\!", "")))) for gold in (one, other)]
    letters = [re.sub(r"\\text|\W", "", gold).lower() for gold in (one, other)]
    if (numbers[0] and numbers[0] == numbers[1]) or letters[0] == letters[1]:
        return True
    return verify(
        parse(f"${one}$", parsing_timeout=None), parse(f"${other}$", parsing_timeout=None), timeout_seconds=None
    )


def check_golds(golds):
    random.Random(0).shuffle(golds)
    others = [*golds[1:], golds[0]]
    for mark in MARKINGS:
        own, crossed = (aapo.grade(list(map(mark, answers)), golds) for answers in (golds, others))
        assert [gold for gold, is_correct in zip(golds, own, strict=True) if not is_correct] == []
        accepted = [(gold, other) for gold, other, is_correct in zip(golds, others, crossed, strict=True) if is_correct]
        assert [pair for pair in accepted if not may_be_equal(*pair)] == []


@pytest.mark.parametrize("name", ["math500/test.jsonl", "minerva_math/test.jsonl", "olympiadbench/test.jsonl", "mmlu"])
def test_a_sample_of_golds(name, data):
    check_golds(random.Random(0).sample(load_golds(data / name), 40))


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
def test_every_gold(name, data):
    check_golds(load_golds(data / name))
