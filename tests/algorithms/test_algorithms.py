import math
import statistics

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import paper
from transformers import get_scheduler

import aapo
from aapo.config.training import TrainSettings
from aapo.training.schedule import Schedule

rewards = st.floats(-3, 3)
paired_groups = st.lists(st.tuples(rewards, rewards), min_size=2, max_size=10)


@pytest.mark.parametrize(
    ("r", "ref", "expected"),
    [
        ([1, 1, 1, 1], [1, 0, 0, 1], [0, 0.28, 0.28, 0]),
        ([0, 0, 0, 0], [1, 0, 0, 0], [-0.2, 0, 0, 0]),
        ([1, 0, 0, 0], [0, 0, 1, 0], [1.7797, -0.4999, -0.6999, -0.4999]),
    ],
)
def test_worked_examples(r, ref, expected):
    assert aapo.aapo_advantages(torch.tensor(r), torch.tensor(ref)).tolist() == pytest.approx(expected, abs=1e-4)


@given(paired_groups)
def test_advantages_follow_equation_5_and_the_bound_of_theorem_1(pairs):
    r, ref = zip(*pairs, strict=True)
    ours = aapo.aapo_advantages(*torch.tensor(pairs, dtype=torch.float64).T)
    assert ours.tolist() == pytest.approx(paper.advantages(r, ref), abs=1e-9)
    assert ours.abs().max() <= (max(r) - min(r)) / (statistics.stdev(r) + 1e-4) + 0.28 + 1e-9


@given(paired_groups)
def test_expected_margin_is_the_mean_over_all_pairings(pairs):
    r, ref = torch.tensor(pairs, dtype=torch.float64).T
    rotations = torch.stack([aapo.aapo_advantages(r, ref.roll(shift)) for shift in range(len(r))])
    torch.testing.assert_close(aapo.aapo_advantages(r, ref, expected=True), rotations.mean(0))


def test_expected_margin_takes_any_number_of_reference_samples():
    r = torch.ones(1, 4)
    assert aapo.aapo_advantages(r, torch.tensor([[0.0, 1.0]]), expected=True)[0].tolist() == pytest.approx([0.14] * 4)
    with pytest.raises(aapo.AapoError, match="expected=True"):
        aapo.aapo_advantages(r, torch.zeros(1, 1))


def test_ablation_switches():
    r, ref = torch.tensor([1.0, 0.0]), torch.tensor([0.0, 1.0])
    assert aapo.aapo_advantages(r, ref, clip=None, scale=False).tolist() == [1.5, -1.5]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@given(st.one_of(st.just(0.35), st.floats(-1e6, 1e6)), st.integers(2, 17))
def test_equal_rewards_give_exactly_zero(dtype, value, size):
    assert aapo.group_advantages(torch.full((size,), value, dtype=dtype)).tolist() == [0] * size


def test_a_sample_with_no_reward_is_left_out_of_its_group():
    r, ref = torch.tensor([1, math.nan, 0]), torch.tensor([math.nan, 0, 0])
    assert aapo.aapo_advantages(r, ref).tolist() == pytest.approx([0.7070, 0, -0.7070], abs=1e-4)
    assert aapo.group_advantages(torch.full((3,), math.nan)).tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("algorithm", "expected"),
    [
        ("aapo", ((1 + 2 - 3) / 3 + (2 * 4 - 0) / 2) / 2),
        ("gpg", ((1 + 2 - 3) / 3 + (2 * 4 - 0) / 2) / 2),
        ("grpo", -(1 - 1 + 2 + 0) / 4),
        ("dapo", -(2 - 1 + 2 + 0) / 5),
        ("dr_grpo", -(2 - 1 + 2 + 0) / (4 * 10)),
    ],
)
def test_each_normaliser_counts_only_unmasked_tokens(algorithm, expected):
    logprobs = -torch.tensor([[[1, 2], [3, math.inf]], [[4, math.nan], [5, 9]]])
    mask = torch.tensor([[[1, 1], [1, 0]], [[1, 0], [1, 0]]])
    advantages = torch.tensor([[1.0, -1.0], [2.0, 0.0]])
    loss = aapo.policy_loss(logprobs, advantages, mask, algorithm=algorithm, beta=0, max_completion_length=10)
    assert loss.item() == pytest.approx(expected)


@pytest.mark.parametrize("log_ratio", [100.0, -100.0])
def test_a_huge_log_ratio_gives_a_finite_loss_and_gradient(log_ratio):
    logprobs = torch.full((1, 2, 3), -101.0, requires_grad=True)
    other = logprobs.detach() + log_ratio
    arguments = {"algorithm": "grpo", "ref_logprobs": other, "old_logprobs": other}
    loss = aapo.policy_loss(logprobs, torch.tensor([[1.0, -1.0]]), torch.ones(1, 2, 3), **arguments)
    loss.backward()
    assert loss.isfinite() and logprobs.grad.isfinite().all()


def schedule(**settings):
    checked = TrainSettings.from_dict({"model": "m", "dataset": "d", "learning_rate": 1.0, **settings})
    return [checked.select(Schedule).rate(step, 20) for step in range(1, 21)]


@pytest.mark.parametrize(
    ("ours", "theirs", "floor"),
    [("constant", "constant_with_warmup", 0), ("linear", "linear", 0), ("cosine", "cosine_with_min_lr", 0.1)],
)
def test_schedules_match_transformers(ours, theirs, floor):
    optimiser = torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=1.0)
    peer = get_scheduler(theirs, optimiser, 2, 20, {"min_lr_rate": floor} if floor else None)
    expected = [peer.lr_lambdas[0](done) for done in range(20)]
    assert schedule(lr_scheduler_type=ours, warmup_ratio=0.1, min_lr_ratio=floor) == pytest.approx(expected)


def test_the_inverse_schedule_is_one_over_k():
    assert schedule(lr_scheduler_type="inverse") == pytest.approx([1 / k for k in range(1, 21)])
