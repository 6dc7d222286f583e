"""The pooled margin, MaxRL, GSPO, CISPO and the skipping of prompts, against their definitions."""

from statistics import fmean

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import paper, runs, tiny

import aapo
from aapo.algorithms.advantages import pooled_margins
from aapo.algorithms.skipping import Streaks

SPARSE = [f"{runs.REWARDS}:sparse"]


def margin_over(pool, reward):
    return fmean(min(max(reward - other, -0.2), 0.28) for other in pool)


@given(st.integers(0, 20))
def test_the_pooled_margin_of_verdicts_is_linear_in_the_share_solved(solved):
    pool, p = torch.tensor([1.0] * solved + [0.0] * (20 - solved)), solved / 20
    found = pooled_margins(torch.tensor([[0.0, 1.0, torch.nan]]), pool, clip=(-0.2, 0.28))
    assert found[0].tolist() == pytest.approx([-0.2 * p, -0.2 * p + 0.28 - 0.08 * p, 0], abs=1e-6)


@pytest.mark.parametrize(("every", "pool_steps"), [(0, [1, 1, 1]), (2, [1, 1, 3])])
def test_the_pool_is_the_first_steps_rewards_and_nothing_more_is_sampled(every, pool_steps, train, tmp_path):
    run = train(margin="pooled", max_steps=3, reference_update_steps=every)
    for step, pool_step in enumerate(pool_steps, 1):
        pool, rows = [row["reward"] for row in runs.rollouts(run, pool_step)], runs.rollouts(run, step)
        assert [row["margin"] for row in rows] == pytest.approx([margin_over(pool, row["reward"]) for row in rows])
        assert runs.metrics(run)[step - 1]["ref_reward"] == pytest.approx(fmean(pool))
    assert not any(row["reference_tokens"] for row in runs.metrics(run))
    assert not (tmp_path / "cache/reference").exists()


def test_max_rl_follows_the_mean_score_of_the_successes_less_that_of_all(train, small):
    """The paper's estimator, for rewards of 0 and 1. A group with no success has none."""
    run, model = train(algorithm="max_rl", reward_funcs=SPARSE, prompts_per_step=10), tiny.load_plainly(small["model"])
    tokens = sum(len(row["completion_ids"]) for row in runs.rollouts(run))
    for group in runs.groups(run):
        values, mask = paper.logprobs(model, group, 1.0)
        scores, right = (values * mask).sum(-1), torch.tensor([row["reward"] == 1 for row in group])
        if right.any():
            (-(scores[right].mean() - scores.mean()) * len(group) / tokens).backward()
    runs.assert_same_gradient(runs.first_gradient(run), {name: one.grad for name, one in model.named_parameters()})


def test_max_rl_refuses_negative_rewards(train):
    with pytest.raises(aapo.AapoError, match="none may be negative"):
        train(algorithm="max_rl", reward_funcs="cosine,format")


def loss_inputs():
    torch.manual_seed(0)
    old, mask = -torch.rand(2, 3, 5), torch.arange(5) < torch.tensor([[1, 5, 3], [2, 4, 5]])[..., None]
    return old, mask, torch.randn(2, 3), torch.randn(2, 3, 5)


def test_gspo_is_its_papers_objective():
    old, mask, advantages, noise = loss_inputs()
    new = (old + 1e-3 * noise).requires_grad_()
    ratios = (((new - old) * mask).sum(-1) / mask.sum(-1)).exp()
    clipped = ratios.clamp(1 - 3e-4, 1 + 4e-4) * advantages
    assert 0 < (clipped < ratios * advantages).sum() < 6
    theirs = -torch.minimum(ratios * advantages, clipped).mean()
    ours = aapo.policy_loss(new, advantages, mask, algorithm="gspo", old_logprobs=old)
    torch.testing.assert_close(*([loss, *torch.autograd.grad(loss, new)] for loss in (ours, theirs)))


def test_cispo_caps_a_tokens_weight_and_keeps_its_gradient():
    old, mask, advantages, noise = loss_inputs()
    new = (old + 2 * noise).requires_grad_()
    aapo.policy_loss(new, advantages, mask, algorithm="cispo", old_logprobs=old).backward()
    ratios = (2 * noise).exp()
    assert (ratios[mask] > 5).any()
    torch.testing.assert_close(new.grad, -ratios.clamp(max=5) * advantages[..., None] * mask / mask.sum())


def test_a_streak_lowers_the_chance_and_a_mixed_group_restores_it():
    streaks = Streaks().after([(1, "hard"), (2, "easy"), (3, "hard")] + [(9, "mixed")] * 7)
    assert [streaks.sampling_probability(row) for row in (1, 2, 9, 4)] == pytest.approx([0.49, 0.49, 1, 1])
    streaks = streaks.after([(1, "hard"), (2, "mixed"), (3, "easy")] + [(9, "mixed")] * 7)
    assert [streaks.sampling_probability(row) for row in (1, 2, 3)] == pytest.approx([0.5**2, 1, 0.48])
    for _ in range(100):
        streaks = streaks.after([(1, "hard")])
    assert streaks.sampling_probability(1) == 0.01 and streaks.bases == {"easy": 0.95, "hard": 0.05}


def test_prompts_whose_groups_stay_equal_are_mostly_passed_over(train):
    def mixed_in_even_rows(index, **_):
        return [float(place % 2 and row % 2 == 0) for place, row in enumerate(index)]

    run = train(skip_equal_prompts=True, reward_funcs=[mixed_in_even_rows], margin="none", max_steps=40)
    late = [group[0] for step in range(21, 41) for group in runs.groups(run, step)]
    assert len(late) == 60 and fmean(row["row"] % 2 for row in late) > 0.8  # rows count from 1
    assert sum(row["skipped_prompts"] for row in runs.metrics(run)) > 40
