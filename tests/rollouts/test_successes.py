"""`reuse_successes`. Every step here visits all ten problems."""

import pytest
from support import paper, runs, tiny
from support.tools import Tally

pytestmark = pytest.mark.end_to_end

KEPT = ["prompt_ids", "completion_ids", "completion_mask", "completion", "reward", "rewards", "messages"]


def fading(index, trainer_state, **_):
    """Even rows succeed at step 1, and rows 0 and 2 again at step 2: one in part, and one throughout."""
    first = {row: [0, 1, 2, 0] for row in range(0, 10, 2)}
    rewards = [first, {0: [3, 0, 0, 0], 2: [1, 1, 1, 1]}, {}][trainer_state.global_step]
    return [rewards.get(row, [0] * 4)[place % 4] for place, row in enumerate(index)]


@pytest.fixture
def small(small):
    return small | {"reuse_successes": True, "reward_funcs": [fading], "prompts_per_step": 10, "learning_rate": 0.01}


def by_row(run, step):
    return {group[0]["row"] - 1: group for group in runs.groups(run, step)}


def reused(run, step):
    assert not any(row.get("reused") for group in runs.groups(run, step) for row in group[:-1])
    return {row: kept(group[-1]) for row, group in by_row(run, step).items() if group[-1].get("reused")}


def kept(row):
    return {name: row.get(name) for name in KEPT}


@pytest.mark.parametrize("has_tools", [False, True])
def test_a_group_without_a_success_gets_the_best_of_the_latest_that_had_one(has_tools, train, with_tools):
    run = train(max_steps=3, margin="none", **(with_tools | {"reward_funcs": [fading]} if has_tools else {}))
    first, second = by_row(run, 1), by_row(run, 2)
    oldest = {row: kept(first[row][2]) for row in (4, 6, 8)}
    assert [reused(run, step) for step in (1, 2, 3)] == [
        {},
        oldest,
        {**oldest, 0: kept(second[0][0]), 2: kept(second[2][0])},
    ]
    assert [row["reused_samples"] for row in runs.metrics(run)] == [0, 3, 5]


def test_the_metrics_are_of_what_the_policy_does_now(train):
    last = runs.metrics(train(max_steps=3, margin="none"))[-1]
    assert (last["reward"], last["mixed_groups"], last["zero_advantage"]) == (0, 0, 0.5)
    assert last["logprob_gap"] < 1e-4


@pytest.mark.parametrize("cap", [None, 2])
def test_a_reused_sample_is_trained_on_as_if_it_were_new(cap, train):
    moved = tiny.load_plainly(train(importance_weight_cap=cap) / "final")
    run = train(max_steps=2, importance_weight_cap=cap)
    loss, gradient = paper.loss_and_gradient(moved, runs.groups(run, 2))
    logged = runs.metrics(run)[1]
    assert logged["reused_samples"] == 3
    assert (logged["loss"], logged["grad_norm"]) == pytest.approx((loss, paper.norm(gradient)), rel=1e-3)


def test_successes_survive_a_resume(train):
    train("broken")
    runs.assert_same_run(train("broken", max_steps=3), train("whole", max_steps=3))


def test_an_answer_to_another_question_of_an_environment_is_not_reused(train, with_tools):
    class Unscored(Tally):
        def get_reward(self):
            return 0

    settings = with_tools | {"tools": [], "reward_funcs": [fading], "environment_factory": Unscored}
    run = train(max_steps=2, margin="none", **settings)
    first, second = by_row(run, 1), by_row(run, 2)
    same = {row for row in (4, 6, 8) if first[row][2]["prompt_ids"] == second[row][0]["prompt_ids"]}
    assert len(same) < 3 and reused(run, 2).keys() == same


def test_wrong_answers_of_unequal_reward_are_still_no_success(train):
    def shaped(index, trainer_state, **_):
        return [reward or -1 - place % 4 for place, reward in enumerate(fading(index, trainer_state))]

    assert reused(train(max_steps=2, margin="none", reward_funcs=[shaped]), 2).keys() == {4, 6, 8}


@pytest.mark.parametrize("is_stopped_at_once", [False, True])
def test_successes_are_forgotten_when_the_data_is_edited(is_stopped_at_once, train, problems):
    train(margin="none")
    runs.write_rows(problems, [{**row, "answer": "77"} for row in runs.rows(problems)])
    if is_stopped_at_once:  # the change is allowed, but the checkpoint is still the old one
        train(margin="none", allow_changes=True)
    run = train(margin="none", max_steps=3, allow_changes=not is_stopped_at_once)
    assert [reused(run, step).keys() for step in (2, 3)] == [set(), {0, 2}]
