"""The testbed's chains."""

import random
from itertools import pairwise

from aapo.testbed import chains


def table_entries(row):
    """Yield the first and last digit before each step of a row's solution, with the digit that the step appends."""
    states = [line[-4:] for line in (row["question"][:-1], *row["solution"].splitlines()[:-1])]
    for before, after in pairwise(states):
        assert after[:3] == before[1:]
        yield (before[0], before[-1]), after[-1]


def test_every_solution_follows_one_table_in_which_no_mistake_is_repaired():
    rows = chains.generate_problems("testbed:chain")
    entries = {entry for row in rows for entry in table_entries(row)}
    assert (
        len(entries) == len({pair for pair, _ in entries}) == len({(pair[1], digit) for pair, digit in entries}) == 100
    )
    assert all(row["solution"].endswith(f"\n0>{row['answer']}\n####{row['answer']}") for row in rows)


def test_held_out_starts_are_never_trained_on():
    train, test = (
        {row["question"][-5:] for row in chains.generate_problems(f"testbed:chain{end}")} for end in ("", "-test")
    )
    assert test and not train & test


def test_pretraining_guesses_only_its_unknown_half_of_the_table():
    rng, unknown = random.Random(0), chains.unknown_pairs(3)
    rows = [chains.make_row(chains.draw_digits(rng), 16, rng, unknown) for _ in range(300)]
    entries = {entry for row in rows for entry in table_entries(row)}
    guessed = {pair for pair, _ in entries if sum(other == pair for other, _ in entries) > 1}
    assert guessed == unknown != chains.unknown_pairs(4) and len(unknown) == 50
