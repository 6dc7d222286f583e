"""Whole runs and evaluations with environments."""

import random
import sqlite3
import threading
from pathlib import Path

import pytest
from support import runs
from support.callers import TOOLS
from support.tools import Tally

import aapo
from aapo.rollouts.reference import ReferenceModel

pytestmark = pytest.mark.end_to_end


@pytest.fixture
def small(small, with_tools):
    return small | with_tools | {"tools": [], "reward_funcs": None, "environment_factory": Tally}


def added(messages):
    """Return the total that the valid calls of `add` in these messages come to."""
    calls = [call["function"] for message in messages for call in message.get("tool_calls", ())]
    return sum(sum(one["arguments"].values()) for one in calls if one["name"] == "add" and one["arguments"]["b"] != "x")


def assert_rewarded_for_its_own_calls(run, step=1):
    for row in runs.rollouts(run, step):
        goal = int(row["question"].split()[-1].rstrip("."))
        assert row["reward"] == pytest.approx(added(row["messages"]) / goal)
        assert row["ref_reward"] == pytest.approx(added(row["ref_messages"]) / goal)


@pytest.mark.parametrize("changes", [{}, {"dataset": None}, {"concurrent_tools": False}], ids=str)
def test_each_rollout_has_its_own_state_and_the_reference_starts_from_the_same_one(changes, train):
    run = train(max_steps=2, num_generations=2, **changes)
    for step in (1, 2):
        assert_rewarded_for_its_own_calls(run, step)
    assert len({row["question"].split()[-1] for step in (1, 2) for row in runs.rollouts(run, step)}) > 3


def test_rewards_get_the_environments_and_reset_gets_the_row(train):
    class Keeping(Tally):
        def reset(self, index, **_):
            self.index, self.database = index, sqlite3.connect(":memory:")  # This is bound to its thread.
            return super().reset()

        def get_reward(self):
            return self.database.execute("select 5").fetchone()[0]

    def matched(environments, index, **_):
        return [float(one.index == number) for one, number in zip(environments, index, strict=True)]

    rows = runs.rollouts(
        train(environment_factory=Keeping, reward_funcs=[matched], reward_weights=[2], algorithm="gpg")
    )
    assert {row["reward"] for row in rows} == {7}


def test_rows_choose_among_several_environments(train):
    class Idle:
        def reset(self, **_):
            return None

        def get_reward(self):
            return -1.0

    problems = [{"prompt": name, "environment": name} for name in ("tally", "idle")]
    settings = {"environment_factory": {"tally": Tally, "idle": Idle}, "prompts_per_step": 2, "algorithm": "gpg"}
    for row in runs.rollouts(train(dataset=problems, **settings)):
        assert (row["reward"] == -1) == (row["question"] == "idle") == (len(row["prompt_ids"]) < 100)
    with pytest.raises(aapo.AapoError, match="no environment is known for 1 row"):
        train("other", dataset=[{"prompt": "a", "environment": "else"}], **settings)


def test_samples_that_are_shown_different_prompts_each_train_on_their_own_prompt(train):
    class Unseeded(Tally):
        def reset(self, **_):
            return super().reset() + "!" * random.SystemRandom().randrange(40)

    run = train(environment_factory=Unseeded, prompts_per_step=2)
    assert len({len(row["prompt_ids"]) for row in runs.groups(run)[0] + runs.groups(run)[1]}) > 2
    assert runs.metrics(run)[0]["logprob_gap"] < 1e-4


def test_a_failing_reset_is_named(run_episode):
    class Broken(Tally):
        def reset(self, **row):
            return row["absent"]

    with pytest.raises(aapo.AapoError, match=r"Broken\.reset raised KeyError.*line"):
        run_episode(environment_factory=Broken)


def test_the_dry_run_shows_what_reset_adds(command, small):
    flags = ["--environment-factory", f"{TOOLS}:Tally", "--max-steps", 1, "--dry-run"]
    code, output, _ = command("train", "--model", small["model"], *flags)
    assert code == 0 and " Reach " in output and " 1 step, " in output


def test_a_long_observation_takes_no_room_from_the_answer(train):
    class Wordy(Tally):
        def reset(self, **_):
            return super().reset() + "x" * 900

    run = train(environment_factory=Wordy, max_prompt_length=600, prompts_per_step=1, algorithm="gpg")
    assert max(len(row["completion_ids"]) for row in runs.rollouts(run)) > 30


def test_a_time_out_does_not_end_the_run_of_an_environment_that_is_bound_to_its_thread(train):
    class Bound(Tally):
        def reset(self, **_):
            self.database = sqlite3.connect(":memory:")

        def add(self, a: int, b: int) -> str:
            """Hang.

            Args:
                a: One.
                b: The other.
            """
            threading.Event().wait(2)

        def get_reward(self):
            return self.database.execute("select 5").fetchone()[0]

    run = train(environment_factory=Bound, tool_timeout=0.1, max_tool_calling_iterations=1, algorithm="gpg")
    assert {row["reward"] for row in runs.rollouts(run)} == {5, None}


def test_an_evaluation_with_another_limit_on_turns_is_another_evaluation(small, problems):
    settings = {"environment_factory": Tally, "max_completion_length": 150}
    results = [aapo.evaluate(small["model"], problems, max_tool_calling_iterations=most, **settings) for most in (0, 3)]
    assert [one["benchmarks"]["problems"]["turns"] > 1 for one in results] == [False, True]


def test_an_evaluation_reports_the_environments_reward(small, tmp_path):
    source = runs.write_rows(tmp_path / "games.jsonl", [{"prompt": f"Game {number}."} for number in range(6)])
    results = aapo.evaluate(
        small["model"], source, environment_factory=Tally, max_completion_length=300, output_dir="e"
    )
    rows = runs.rows(tmp_path / "e/samples/games.jsonl")
    assert [row["reward"] > 0 for row in rows] == [added(row["messages"]) > 0 for row in rows]
    assert results["benchmarks"]["games"]["reward"]["value"] == pytest.approx(
        sum(r["reward"] for r in rows) / len(rows)
    )


@pytest.fixture
def loads(monkeypatch):
    """A list that gains an item each time that the reference model is loaded to sample."""
    calls = []
    weights = ReferenceModel.weights
    monkeypatch.setattr(ReferenceModel, "weights", lambda *arguments: calls.append(1) or weights(*arguments))
    return calls


def test_cached_episodes_are_replayed_so_that_environments_reach_their_state(train, loads):
    cold, warm = train("cold"), train("warm")
    assert len(loads) == 1
    runs.assert_same_run(cold, warm)
    assert_rewarded_for_its_own_calls(warm)


def test_the_cache_is_not_used_for_other_code_or_when_replay_is_off(train, loads, tmp_path):
    (tmp_path / "mine.py").write_text(Path(TOOLS).read_text().replace("now {", "so {"))
    tiny_batch = {"prompts_per_step": 1, "num_generations": 2, "max_completion_length": 8}
    train("first", **tiny_batch)
    train("edited", environment_factory="mine.py:Tally", **tiny_batch)
    train("bounded", max_tool_calling_iterations=1, **tiny_batch)
    train("off", replay_tools=False, **tiny_batch)
    assert len(loads) == 4


def test_an_episode_whose_replies_have_changed_is_sampled_again(train, loads, tmp_path, capsys):
    def add(a: int, b: int) -> str:
        """Look it up.

        Args:
            a: One.
            b: The other.
        """
        return Path("world").read_text()

    for world in ("before", "afterwards"):
        (tmp_path / "world").write_text(world)
        run = train(world, environment_factory=None, tools=[add], reward_funcs=[f"{TOOLS}:replies"])
    theirs = "".join(row["ref_completion"] for row in runs.rollouts(run))
    assert len(loads) == 2 and "afterwards" in theirs and "before" not in theirs
    assert "replay_tools" in capsys.readouterr().err
