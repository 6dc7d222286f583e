"""Training on several named datasets."""

import shutil
from collections import Counter
from statistics import fmean

import pytest
from support import processes, rewards, runs

import aapo
from aapo.data import loading

DIGITS = f"{runs.REWARDS}:digits"


@pytest.fixture
def mixture(tmp_path):
    sums = runs.write_rows(tmp_path / "sums.jsonl", [{"question": f"{i} + 1?", "answer": i + 1} for i in range(6)])
    poems = runs.write_rows(tmp_path / "poems.jsonl", [{"topic": topic, "lines": 2} for topic in ("rain", "sea")])
    return {
        "dataset": {"sums": str(sums), "poems": {"path": str(poems), "prompt_template": "a poem on {topic}"}},
        "reward_funcs": ["accuracy", DIGITS],
        "reward_datasets": {"accuracy": ["sums"]},
        "prompts_per_step": 4,
    }


def drawn(run, step):
    return [(group[0]["dataset"], group[0]["row"]) for group in runs.groups(run, step)]


@pytest.mark.parametrize(("weights", "sums"), [(None, 3), ({"poems": 3, "sums": 1}, 1), ("1,1", 2), ([1, 0], 4)])
def test_each_step_gives_each_dataset_its_share_and_each_goes_through_its_own_epochs(weights, sums, mixture, train):
    run = train(**mixture, dataset_weights=weights, max_steps=2, margin="none", max_completion_length=2)
    for step in (1, 2):
        assert Counter(name for name, _ in drawn(run, step))["sums"] == sums
    for name, size in [("sums", 6), ("poems", 2)]:
        rows = [row for step in (1, 2) for dataset, row in drawn(run, step) if dataset == name]
        assert len(set(rows[:size])) == len(rows[:size])


def test_a_reward_applies_only_to_its_datasets_and_each_dataset_has_its_own_metrics(mixture, train):
    calls = []

    def verses(completions, lines, dataset_name):
        calls.append((set(lines), set(dataset_name)))
        return [len(text) for text in completions]

    def everywhere(lines, dataset_name):
        assert [count is None for count in lines] == [name == "sums" for name in dataset_name]
        return [0.5] * len(lines)

    mixture["reward_funcs"] = ["accuracy", verses, everywhere]
    run = train(**mixture | {"reward_datasets": {"accuracy": "sums", "verses": "poems"}})
    assert calls == [({2}, {"poems"})] * 2
    (metrics,), rows = runs.metrics(run), runs.rollouts(run)
    for name, own, other in [("sums", "accuracy", "verses"), ("poems", "verses", "accuracy")]:
        of_dataset = [row for row in rows if row["dataset"] == name]
        assert all(row["rewards"][other] is None and row["reward"] == row["rewards"][own] + 0.5 for row in of_dataset)
        assert metrics[f"datasets/{name}/reward"] == pytest.approx(fmean(row["reward"] for row in of_dataset))
        assert metrics[f"datasets/{name}/prompts"] == len(of_dataset) / 4
        assert f"datasets/{name}/rewards/{other}" not in metrics
    assert {row["question"] for row in rows if row["dataset"] == "poems"} <= {"a poem on rain", "a poem on sea"}


def test_held_out_sets_have_their_names_and_the_rewards_of_those_names(mixture, train):
    held_out = {"sums": [{"question": "9 + 9?", "answer": 18}], "free": [{"question": "sing"}]}
    summaries = {row["name"]: row for row in runs.rows(train(**mixture, eval_dataset=held_out) / "evals.jsonl")}
    assert summaries["sums"]["intervals"].keys() == {"reward", "rewards/accuracy", "rewards/digits"}
    assert summaries["free"]["intervals"].keys() == {"reward", "rewards/digits"}
    assert "pass@1" in summaries["sums"] and "pass@1" not in summaries["free"]


def test_a_mixture_resumes_exactly_from_its_own_recipe_but_not_with_other_weights(mixture, train, tmp_path):
    job = {**mixture, "dataset_weights": {"sums": 1, "poems": 2}, "max_steps": 3, "save_steps": 2}
    whole = train("whole", **job, skip_equal_prompts=True, reuse_successes=True)
    shutil.copytree(whole, tmp_path / "run", ignore=shutil.ignore_patterns("step-000003", "final"))
    runs.assert_same_run(aapo.train(whole / "config.yaml", output_dir="run"), whole)
    with pytest.raises(aapo.AapoError, match=r"Changed: dataset_weights.*allow-changes"):
        aapo.train(whole / "config.yaml", dataset_weights=[1, 1], max_steps=4)


def test_a_success_is_never_reused_for_the_same_row_of_another_dataset(train):
    def only_first(completions, dataset_name):
        return [value * (name == "a") for value, name in zip(rewards.digits(completions), dataset_name, strict=True)]

    dataset = {"a": [{"question": "one"}], "b": [{"question": "two"}]}
    run = train(dataset=dataset, reward_funcs=[only_first], reuse_successes=True, prompts_per_step=2, max_steps=2)
    assert runs.metrics(run)[0]["datasets/a/reward"] > 0 and runs.metrics(run)[1]["reused_samples"] == 0


def test_the_rows_of_a_large_set_get_its_name_as_they_are_drawn(mixture, train, monkeypatch):
    monkeypatch.setattr(loading, "_MAX_ROWS_CHECKED_UP_FRONT", 3)
    monkeypatch.setattr(loading, "_SAMPLE_PART_ROWS", 1)
    assert {name for name, _ in drawn(train(**mixture), 1)} == {"sums", "poems"}


def test_flags_give_a_mixture_and_the_dry_run_shows_its_shares(mixture, small, command):
    flags = ["--dataset", "{a: sums.jsonl, b: problems.jsonl}", "--dataset-weights", "{a: 3, b: 1}"]
    flags += ["--eval-dataset", "{c: sums.jsonl}", "--reward-datasets", "{accuracy: [a, b, c]}"]
    code, output, _ = command("train", "--model", small["model"], *flags, "--dry-run")
    assert code == 0 and "a: 6 problems from sums.jsonl, 75% of the prompts" in output


@pytest.mark.slow
def test_two_ranks_train_a_mixture_as_one_does(mixture, small, train, tmp_path):
    job = {**small, **mixture, "concurrent_rewards": True, "output_dir": tmp_path / "ranks"}
    assert processes.finish(processes.start(job, ranks=2)) == [0, 0]
    runs.assert_same_gradient(runs.first_gradient(tmp_path / "ranks"), runs.first_gradient(train(**mixture)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dataset_weights": {"sums": 1}}, "one weight for each of sums, poems"),
        ({"dataset_weights": [0, 0]}, "Every weight"),
        ({"dataset_weights": [1, -1]}, "greater than or equal to 0"),
        ({"dataset": "sums.jsonl", "dataset_weights": [1]}, "needs named datasets"),
        ({"dataset": {}}, "empty mapping"),
        ({"dataset": {"../up": "sums.jsonl"}}, "cannot be named"),
        ({"dataset": {"question": ["a", "b"]}}, r"Dataset\.from_dict"),
        ({"dataset": {"sums": {"path": "sums.jsonl", "answer_colum": "a"}}}, "Did you mean 'answer_column'"),
        ({"dataset": {"sums": "lost.jsonl"}}, "In the dataset 'sums': There is no file"),
        ({"reward_datasets": {}}, "In the dataset 'poems'"),
        ({"reward_datasets": {"acuracy": ["sums"]}}, "Did you mean 'accuracy'"),
        ({"reward_datasets": {"accuracy": ["sum"]}}, "Did you mean 'sums'"),
        ({"reward_datasets": {"accuracy": ["sums"], "digits": ["sums"]}}, "No reward applies to poems"),
    ],
)
def test_a_mixture_that_cannot_work_is_refused(changes, message, mixture, train):
    with pytest.raises(aapo.AapoError, match=message):
        train(**mixture | changes)


def test_trls_datasets_key_names_each_dataset_after_its_file(mixture, small, tmp_path):
    job = {name: value for name, value in small.items() if name != "dataset"}
    entries = [{"path": "sums.jsonl", "fraction": 2}, {"path": "problems.jsonl", "fraction": 1}]
    run = aapo.train(runs.write_recipe(tmp_path / "mine.yaml", {**job, "datasets": entries}))
    assert Counter(name for name, _ in drawn(run, 1)) == {"sums": 2, "problems": 1}


def test_a_held_out_set_is_asked_as_the_training_set_of_its_name_is(mixture, train):
    run = train(**mixture, eval_dataset={"poems": [{"topic": "snow"}]})
    assert runs.rows(run / "evals/step-000000-poems.jsonl")[0]["question"] == "a poem on snow"


def test_a_reward_that_would_get_only_empty_values_is_pointed_out_and_unscored_samples_are_counted(train, capsys):
    def weighed(completions, weight, answer):
        return weight

    dataset = {"a": [{"question": "q", "weight": 1}], "b": [{"question": "r"}]}
    held_out = {"a": [{"question": "s", "weights": 1}], "b": [{"question": "t"}]}
    run = train(dataset=dataset, eval_dataset=held_out, reward_funcs=[weighed])
    warnings = capsys.readouterr().err
    assert "the dataset has no 'answer'" in warnings and "a has no 'weight'" in warnings and "b has no" not in warnings
    assert [row["unscored"] for row in runs.rows(run / "evals.jsonl")] == [1] * 4
