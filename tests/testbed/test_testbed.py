"""The testbed's task, its model and its recipes."""

import re

import pytest
from support import runs

import aapo
from aapo.testbed import pretraining, task


@pytest.mark.parametrize("name", task.REGIMES)
def test_golds_are_right_and_no_held_out_sum_is_trained_on_in_any_order(name):
    def terms(rows):
        sums = [sorted(map(int, re.findall(r"\d+", row["question"]))) for row in rows]
        assert [str(sum(one)) for one in sums] == [row["answer"] for row in rows]
        return set(map(tuple, sums))

    assert not terms(task.generate_problems(name)) & terms(task.generate_problems(f"{name}-test"))


def test_a_worked_answer_is_graded_by_its_total():
    worked = task.format_worked_answer((12, 5, 20))
    assert worked == "12+5=17\n17+20=37"
    assert aapo.grade([worked] * 2, ["37", "17"], question="12+5+20?") == [True, False]


def test_the_model_is_pretrained_once_and_the_recipe_trains_it(monkeypatch):
    folders = []
    pretrain = pretraining.pretrain
    monkeypatch.setattr(pretraining, "pretrain", lambda folder: folders.append(folder) or pretrain(folder, steps=30))
    for name in ("testbed", "testbed-cosine"):
        run = aapo.train(name, max_steps=2, prompts_per_step=4, eval_limit=4)
        assert runs.metrics(run)[-1]["truncated"] < 1
    assert len(folders) == 1


@pytest.mark.slow
def test_the_regimes_are_as_named_and_the_model_learns():
    for name, reward in [("easy", 1), ("hard", 0)]:
        run = aapo.train(f"testbed-{name}", max_steps=20, learning_rate=0, eval_dataset=[])
        groups = [group for step in range(1, 21) for group in runs.groups(run, step)]
        assert sum(all(row["reward"] == reward for row in group) for group in groups) > 80
    before, after = (row["pass@1"] for row in runs.rows(aapo.train("testbed-cosine") / "evals.jsonl"))
    assert after["low"] > before["high"]
