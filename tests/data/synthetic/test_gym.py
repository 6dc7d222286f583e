import json
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import runs

import aapo
from aapo.data.synthetic import gym, gym_worker
from aapo.grading.grader import Attempt
from aapo.rewards.gym import grade_attempts

reasoning_gym = pytest.importorskip("reasoning_gym")


@pytest.fixture
def in_process(monkeypatch):
    """Run the worker in this process, which saves importing reasoning-gym again for each task."""

    def run(command, **_):
        gym_worker.main(Path(command[-1]))
        return SimpleNamespace(returncode=0)

    monkeypatch.setattr(gym, "subprocess", SimpleNamespace(run=run, DEVNULL=None))


def test_the_problems_are_the_librarys_and_held_out_ones_are_others(command, request):
    code, output, _ = command("data", "reasoning-gym:chain_sum?size=20&min_terms=5")
    expected = list(reasoning_gym.create_dataset("chain_sum", size=20, seed=0, min_terms=5))
    printed = list(map(json.loads, output.splitlines()))
    assert code == 0 and [row["answer"] for row in printed] == [entry["answer"] for entry in expected]
    request.getfixturevalue("in_process")
    held_out = gym.load("reasoning-gym:chain_sum?size=20&min_terms=5", is_held_out=True).problems
    assert not {one.row["question"] for one in held_out} & {entry["question"] for entry in expected}


@pytest.mark.slow
def test_problems_do_not_depend_on_the_process(monkeypatch):
    def load(hash_seed):
        monkeypatch.setenv("PYTHONHASHSEED", hash_seed)
        return [one.prompt for one in gym.load("reasoning-gym:ransom_note+list_functions?size=8", False).problems]

    assert load("1") == load("2")


@pytest.mark.parametrize("task", ["chain_sum", "word_sorting", "spell_backward", "countdown"])
def test_scores_are_the_tasks_own(task, in_process):
    problems = gym.load(f"reasoning-gym:{task}?size=3", is_held_out=False).problems
    library = reasoning_gym.create_dataset(task, size=3, seed=0)
    answers = [problems[0].answer, problems[1].answer + " or so", "nonsense"]
    attempts = [Attempt(f"<answer>no</answer> Rather <answer>{answer}</answer>", ("",)) for answer in answers]
    verdicts = grade_attempts(problems, attempts, 20)
    assert [one.score for one in verdicts] == [library.score_answer(one, library[at]) for at, one in enumerate(answers)]
    assert [one.correct for one in verdicts][::2] == [True, False]


def test_a_run_trains_and_is_scored_on_it(train, in_process):
    source = "reasoning-gym:chain_sum+leg_counting?size=4"
    run = train(
        dataset=source, eval_dataset=source, reward_funcs=["reasoning_gym"], max_prompt_length=900, prompts_per_step=8
    )
    assert sum("legs" in group[0]["question"] for group in runs.groups(run)) == 4
    assert [row["problems"] for row in runs.rows(run / "evals.jsonl")] == [8, 8]


@pytest.mark.parametrize(
    ("source", "words"),
    [("chain_summ", "chain_sum"), ("chain_sum?terms=2", "options"), ("countdown?size=2", "allow.code.execution")],
)
def test_a_bad_source_gets_an_error_with_the_cause(source, words, train, in_process):
    with pytest.raises(aapo.AapoError, match=words):
        train(dataset=f"reasoning-gym:{source}", reward_funcs=["accuracy"])
