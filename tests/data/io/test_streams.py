"""A dataset with no length is read to its end, or cut if it seems to have none."""

import itertools

import pytest
from datasets import Dataset, IterableDataset
from support import runs

import aapo
from aapo.data.io import streams
from aapo.data.io.sources import Location
from aapo.data.loading import load_problems


def endless():
    return ({"question": f"what is {i}?"} for i in itertools.count())


@pytest.mark.parametrize("make", [endless, lambda: IterableDataset.from_generator(endless)])
def test_an_endless_dataset_gives_the_rows_that_the_run_needs(make, train, monkeypatch):
    monkeypatch.setattr(streams, "MAX_ROWS", 50)
    train(dataset=make(), prompts_per_step=2)
    run = train(dataset=make(), prompts_per_step=2, max_steps=2)
    assert [group[0]["question"] for group in runs.groups(run, 2)] == ["what is 2?", "what is 3?"]
    with pytest.raises(aapo.AapoError, match=r"may be endless. Set max_steps"):
        train("other", dataset=make(), max_steps=None)
    with pytest.raises(aapo.AapoError, match="eval_limit"):
        train("other", eval_dataset=make())


def test_a_slow_stream_is_cut_by_time_and_a_finite_one_is_read_whole(monkeypatch):
    rows = [{"question": f"q{i}", "answer": "1"} for i in range(300)]
    for source in (iter(rows), Dataset.from_list(rows).to_iterable_dataset()):
        assert len(load_problems(Location(source), wanted_rows=2).problems) == 300
    monkeypatch.setattr(streams, "MAX_SECONDS", -1)
    assert len(load_problems(Location(endless()), needs_answer=False, wanted_rows=120).problems) == 120
