"""`aapo eval RUN`: what it takes from the run, and that it repeats the run's held-out scores."""

import json
import shutil

import pytest
from support import runs

import aapo

REWARD = """
def leveled(completions, level, trainer_state, **_):
    return [len(set(text)) + one + trainer_state.global_step for text, one in zip(completions, level)]
"""


@pytest.fixture
def job(tmp_path):
    """The settings of a run on a task without golds."""
    rows = [{"word": f"w{at}", "level": at} for at in range(8)]
    (tmp_path / "mine.py").write_text(REWARD)
    return {
        "dataset": runs.write_rows(tmp_path / "words.jsonl", rows[:4]),
        "eval_dataset": runs.write_rows(tmp_path / "held.jsonl", rows[4:]),
        "reward_funcs": ["mine.py:leveled", f"{runs.REWARDS}:digits"],
        "reward_weights": [1, 0.5],
        "system_prompt": "be brief",
        "prompt_template": "spell {word}",
        "stop": "7",
        "num_generations_eval": 2,
        "eval_temperature": 0.9,
        "seed": 3,
        "algorithm": "gpg",
    }


def samples(results, name):
    return runs.rows(f"{results['output_dir']}/samples/{name}.jsonl")


def assert_repeats(results, run, step):
    """Assert that the results have the samples and the scores that the run logged at this step."""
    logged = [row for row in runs.rows(run / "evals.jsonl") if row["step"] == step]
    assert [row["name"] for row in logged] == list(results["benchmarks"])
    for summary in logged:
        name = summary["name"]
        theirs = runs.rows(run / f"evals/step-{step:06d}-{name}.jsonl")
        assert [(row["completion"], row["reward"]) for row in samples(results, name)] == [
            (row["completion"], row["reward"]) for row in theirs
        ]
        assert {key: results["benchmarks"][name][key] for key in summary["intervals"]} == summary["intervals"]


def test_a_run_and_its_checkpoints_repeat_the_held_out_scores(train, job, small, command):
    run = train(**job, max_steps=2, eval_steps=1, save_steps=1, overlong_factor=1, learning_rate=0.02)
    code, printed, shown = command("eval", run, "--pass-k", 2, "--against", small["model"])
    results = json.loads(printed)
    assert code == 0 and "system_prompt: 'be brief'" in shown and "Warning" not in shown
    assert_repeats(results, run, 2)
    assert_repeats(aapo.evaluate(run / "checkpoints/step-1"), run, 1)
    assert aapo.evaluate(**results["settings"]) == results

    started = runs.rows(run / "evals/step-000000-held.jsonl")
    baseline = samples(results["against"], "held")
    assert [row["completion"] for row in baseline] == [row["completion"] for row in started]
    logged = runs.rows(run / "evals.jsonl")[-1]["differences"]["rewards/digits"]
    assert results["against"]["benchmarks"]["held"]["differences"]["rewards/digits"] == logged


@pytest.mark.slow
def test_what_the_user_gives_replaces_the_runs(train, job, tmp_path, capsys):
    run = train(**job)
    (tmp_path / "system.txt").write_text("be kind")
    results = aapo.evaluate(run, system_prompt_file="system.txt", reward_funcs=f"{runs.REWARDS}:constant", limit=1)
    (row, _) = samples(results, "held")
    assert "be kind" in row["prompt"] and "spell w4" in row["prompt"] and row["reward"] == 0.35
    row = samples(aapo.evaluate(run, job["dataset"], reward_weights="1,0"), "words")[0]
    assert "be brief" in row["prompt"] and row["reward"] == len(set(row["completion"])) + 1  # One step was taken.

    (tmp_path / "mine.py").write_text(REWARD.replace("+ one", "- one"))
    capsys.readouterr()
    aapo.evaluate(run)
    assert "Warning: the reward function 'leveled' (in leveled) changed" in capsys.readouterr().err


def test_other_benchmarks_are_graded_even_if_the_runs_rewards_cannot_score_them(train, job, problems, tmp_path, capsys):
    run = train(**job)
    (tmp_path / "data/gsm8k").mkdir(parents=True)
    shutil.copy(problems, tmp_path / "data/gsm8k/test.jsonl")
    results = aapo.evaluate(run, ["gsm8k", problems, job["dataset"]], data_dir="data")
    kinds = {name: ("pass@1" in scores, "reward" in scores) for name, scores in results["benchmarks"].items()}
    assert kinds == {"gsm8k": (True, False), "problems": (True, False), "words": (False, True)}
    assert "needs 'level'" in capsys.readouterr().err and "be brief" in samples(results, "gsm8k")[0]["prompt"]
    assert (results["settings"]["temperature"], results["settings"]["max_completion_length"]) == (0.6, 12)

    (tmp_path / "mine.py").unlink()
    assert aapo.evaluate(run, "gsm8k", data_dir="data")["benchmarks"]["gsm8k"] == results["benchmarks"]["gsm8k"]
    with pytest.raises(aapo.AapoError, match=r"no Python file .*mine\.py.*pass reward_funcs"):
        aapo.evaluate(run)
    plain = aapo.evaluate(run / "final", problems, max_completion_length=2)
    assert "Solve the maths problem" in samples(plain, "problems")[0]["prompt"]


def test_a_reward_that_was_passed_in_python_must_be_passed_again_where_it_is_needed(train, job, problems):
    def length(completions, **_):
        return list(map(len, completions))

    run = train(**{**job, "reward_funcs": [length], "reward_weights": [2]})
    for benchmarks in (None, job["dataset"]):
        with pytest.raises(aapo.AapoError, match=r"'length' was passed in Python.*pass reward_funcs"):
            aapo.evaluate(run, benchmarks)
    assert_repeats(aapo.evaluate(run, reward_funcs=[length]), run, 1)
    assert "pass@1" in aapo.evaluate(run, problems)["benchmarks"]["problems"]


def test_a_graded_file_keeps_its_pass_rate_and_a_missing_reward_is_not_zero(train, problems, small, tmp_path, capsys):
    (tmp_path / "mine.py").write_text("def some(index, **_):\n    return [3 if at else None for at in index]\n")
    run = train(reward_funcs="mine.py:some", algorithm="gpg", eval_dataset=runs.rows(problems)[:2])
    aapo.evaluate(small["model"], problems, max_completion_length=2, output_dir="base")
    results = aapo.evaluate(run, problems, against="base")
    scores = results["benchmarks"]["problems"]
    assert "pass@1" in scores and (scores["reward"]["value"], scores["unscored"]["reward"]) == (3, 1)
    assert "only pass@1 is compared" in capsys.readouterr().err
    assert list(results["against"]["benchmarks"]["problems"]) == ["pass@1", "difference", "better", "worse"]
    with pytest.raises(aapo.AapoError, match=r"held-out set of .* was passed in Python"):
        aapo.evaluate(run)


@pytest.mark.slow
def test_a_mixture_is_repeated_with_the_columns_of_its_training_sets(train, job, problems, tmp_path):
    code = "def named(dataset_name, level, **_):\n    return [len(a) + (b or 0) for a, b in zip(dataset_name, level)]\n"
    (tmp_path / "mine.py").write_text(code)
    run = train(
        dataset={"words": {"path": job["dataset"], "question_column": "word"}, "sums": problems},
        eval_dataset={"sums": problems},
        reward_funcs=["mine.py:named", "cosine"],
        reward_datasets={"cosine": ["sums"]},
        algorithm="gpg",
    )
    assert_repeats(aapo.evaluate(run), run, 1)


def test_a_file_gets_the_template_and_the_rewards_of_the_dataset_that_it_is_named_after(train, job, problems, capsys):
    run = train(
        dataset={"words": {"path": job["dataset"], "prompt_template": "spell {word}"}, "sums": problems},
        reward_funcs=["mine.py:leveled", f"{runs.REWARDS}:digits"],
        reward_datasets={"leveled": ["words"]},
        algorithm="gpg",
    )
    results = aapo.evaluate(run, {"words": job["eval_dataset"]})
    assert (
        results["settings"]["benchmarks"]["words"]["prompt_template"] == "spell {word}"
        and "rewards/leveled" in results["benchmarks"]["words"]
    )
    aapo.evaluate(run, job["eval_dataset"], question_column="word")
    assert "held is not scored with leveled" in capsys.readouterr().err


class Counter:
    def reset(self, index, **_):
        self.total = index

    def add(self, a: int, b: int) -> int:
        """Add two numbers.

        Args:
            a: The first.
            b: The second.
        """
        self.total += 1
        return a + b

    def get_reward(self):
        return self.total


@pytest.mark.slow
@pytest.mark.parametrize("has_environment", [False, True])
def test_a_run_with_tools_is_repeated(has_environment, train, with_tools, problems):
    environment = {"tools": [], "reward_funcs": [], "environment_factory": f"{__file__}:Counter"}
    settings = with_tools | environment if has_environment else with_tools
    run = train(**settings, eval_dataset=problems, eval_limit=4, eval_temperature=1, algorithm="gpg")
    results = aapo.evaluate(run, against=with_tools["model"])
    assert_repeats(results, run, 1)
    assert results["benchmarks"]["problems"]["tool_calls"] > 0
    assert "reward" in results["against"]["benchmarks"]["problems"]["differences"]
