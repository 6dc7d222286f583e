"""A completion ends with the token that completes a stop string, and keeps it."""

import pytest
from support import runs

import aapo
from aapo.sampling.stops import StopStrings
from aapo.sampling.types import SamplingParams

STOPS = ["7", "x", "</think>"]


def cut(text, stops=STOPS):
    """With a token for each character, that is just after the string that ends first."""
    return text[: min((text.index(stop) + len(stop) for stop in stops if stop in text), default=len(text))]


@pytest.mark.parametrize("kind", ["llama", "mamba"])
def test_training_draws_the_same_tokens_up_to_the_stop(kind, train, model_folder):
    whole, stopped = (runs.rollouts(train(str(len(stop)), model=model_folder(kind), stop=stop)) for stop in ([], STOPS))
    assert any(cut(row["completion"]) != row["completion"] for row in whole)
    for before, after in zip(whole, stopped, strict=True):
        assert after["completion"] == cut(before["completion"])
        assert after["completion_ids"] == before["completion_ids"][: len(after["completion_ids"])]
        assert after["finished"] == (before["finished"] or after["completion"].endswith(tuple(STOPS)))
        assert after["ref_completion"] == cut(after["ref_completion"])  # not the first run's, from the cache


def test_an_evaluation_stops_too(model_folder, problems, tmp_path):
    def completions(name, stop):
        aapo.evaluate(model_folder(), problems, max_completion_length=20, output_dir=name, stop=stop)
        return [row["completion"] for row in runs.rows(tmp_path / name / "samples/problems.jsonl")]

    whole = completions("whole", [])
    assert completions("stopped", STOPS) == list(map(cut, whole)) != whole


@pytest.mark.parametrize(
    ("pieces", "stop", "length"),
    [
        (["a", "b\n", "\nc", "d"], "\n\n", 3),  # it ends inside a token
        (["caf", b"\xc3", b"\xa9", "s"], "é", 3),  # a character of two tokens
        (["a", "b"], "ba", None),
    ],
)
def test_a_string_need_not_fall_on_tokens(pieces, stop, length):
    def decode(ids):
        return b"".join(pieces[at] if isinstance(pieces[at], bytes) else pieces[at].encode() for at in ids).decode(
            errors="replace"
        )

    assert SamplingParams(1.0, 1.0, 0, (), StopStrings.of([stop], decode)).length_at_end(range(len(pieces))) == length
