"""A completion ends with the token that completes a stop string, and keeps it."""

import pytest
from support import runs

import aapo
from aapo.sampling.stops import StopStrings
from aapo.sampling.types import SamplingParams

STOPS = ["7", "x", "</think>"]


def cut_at_stop(text, stops=STOPS):
    """Cut the text after the stop string that ends first, which is right if each character is a token."""
    return text[: min((text.index(stop) + len(stop) for stop in stops if stop in text), default=len(text))]


@pytest.mark.parametrize("kind", ["llama", "mamba"])
def test_training_draws_the_same_tokens_up_to_the_stop(kind, train, model_folder):
    whole, stopped = (runs.rollouts(train(str(len(stop)), model=model_folder(kind), stop=stop)) for stop in ([], STOPS))
    assert any(cut_at_stop(row["completion"]) != row["completion"] for row in whole)
    for before, after in zip(whole, stopped, strict=True):
        assert after["completion"] == cut_at_stop(before["completion"])
        assert after["completion_ids"] == before["completion_ids"][: len(after["completion_ids"])]
        assert after["finished"] == (before["finished"] or after["completion"].endswith(tuple(STOPS)))
        assert after["ref_completion"] == cut_at_stop(after["ref_completion"])  # The first run's was not reused.


def test_an_evaluation_stops_too(model_folder, problems, tmp_path):
    def completions(name, stop):
        aapo.evaluate(model_folder(), problems, max_completion_length=20, output_dir=name, stop=stop)
        return [row["completion"] for row in runs.rows(tmp_path / name / "samples/problems.jsonl")]

    whole = completions("whole", [])
    assert completions("stopped", STOPS) == list(map(cut_at_stop, whole)) != whole


@pytest.mark.parametrize(
    ("pieces", "stop", "length"),
    [
        ([b"a", b"b\n", b"\nc", b"d"], "\n\n", 3),  # The string ends inside a token.
        ([b"caf", b"\xc3", b"\xa9", b"s"], "é", 3),  # One character takes two tokens.
        ([b"a", b"b"], "ba", None),
    ],
)
def test_a_string_need_not_begin_or_end_with_a_token(pieces, stop, length):
    def decode(ids):
        return b"".join(pieces[token] for token in ids).decode(errors="replace")

    params = SamplingParams(1.0, 1.0, 0, (), StopStrings.from_strings([stop], decode))
    assert params.length_at_first_stop(range(len(pieces))) == length
