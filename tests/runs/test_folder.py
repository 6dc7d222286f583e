import json
import re

import pytest
from support import runs

import aapo
from aapo.utils.storage import lock_output_folder


@pytest.fixture
def small(small):
    return {**small, "max_completion_length": 4}


@pytest.mark.parametrize("file", ["run.json", "config.yaml", "checkpoints/step-000001/state.json"])
def test_a_newer_format_is_refused(file, train, copy_of_run):
    path = copy_of_run() / file
    path.write_text(re.sub(r'(format_version"?: )\d+', r"\g<1>99", path.read_text()))
    with pytest.raises(aapo.AapoError, match=r"format version 99.*Upgrade"):
        train(max_steps=2)


def test_a_folder_with_other_content_is_left_alone(train, tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/run.json").write_text(json.dumps({"mine": True}))
    with pytest.raises(aapo.AapoError, match="did not write"):
        train()
    assert [path.name for path in (tmp_path / "run").iterdir()] == ["run.json"]


def test_two_runs_cannot_write_one_folder(train, tmp_path):
    with (
        lock_output_folder(tmp_path / "run", "run.json", 1),
        pytest.raises(aapo.AapoError, match="Another process"),
    ):
        train()


def test_scores_of_a_held_out_set_that_changed_are_never_compared_with_new_ones(train, tmp_path, capsys):
    def weight(completions, index, **_):
        return index

    def resume(value, steps):
        held_out = runs.write_rows(
            tmp_path / "unseen.jsonl", [{"question": "what is 9?", "answer": "9", "index": value}]
        )
        run = train(reward_funcs=[weight], eval_dataset=held_out, max_steps=steps)
        return [(row["name"], row["step"], row["reward"]) for row in runs.rows(run / "evals.jsonl")]

    assert resume(77, 1) == resume(77, 1) == [("unseen", 0, 77), ("unseen", 1, 77)]
    assert resume(5, 2) == [("unseen-earlier-1", 0, 77), ("unseen-earlier-1", 1, 77), ("unseen", 2, 5)]
    assert "has changed" in capsys.readouterr().err
