"""A new algorithm, whose advantages differ between tokens, trains without any change to the trainer."""

from typing import get_args

import pytest
import torch
from support import paper, runs, tiny

import aapo
from aapo.algorithms.estimators import ESTIMATORS, Advantages, estimate_advantages
from aapo.algorithms.objective import token_losses
from aapo.algorithms.presets import PRESETS, Algorithm, TokenLoss


def fading(rewards_PG, lengths_PG, scale):
    return rewards_PG[..., None] * 0.5 ** torch.arange(lengths_PG.max())


def test_each_token_is_trained_with_its_own_advantage_plus_the_margin(train, model_folder, monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "fading", fading)
    monkeypatch.setitem(
        PRESETS, "new", Algorithm("log_prob", "group_tokens", margin="paired", advantage_estimator="fading")
    )
    run, model = train(algorithm="new", micro_batch_tokens=40), tiny.load_plainly(model_folder())
    for group in runs.groups(run):
        logprobs, mask = paper.logprobs(model, group, 1.0)
        for row, of_row in zip(group, logprobs, strict=True):
            margin = min(max(row["reward"] - row["ref_reward"], -0.2), 0.28)
            expected = [row["reward"] / 2**place + margin for place in range(len(row["completion_ids"]))]
            assert row["token_advantages"] == pytest.approx(expected)
            assert row["advantage"] == pytest.approx(sum(expected) / len(expected))
            loss = -(of_row[: len(expected)] * torch.tensor(expected)).sum() / mask.sum() / 3
            loss.backward(retain_graph=True)
    runs.assert_same_gradient(runs.first_gradient(run), {name: one.grad for name, one in model.named_parameters()})


def test_an_advantage_counts_as_zero_only_if_every_token_has_zero():
    estimated = torch.tensor([[[1.0, -1.0], [0.0, 9.0], [0.0, 0.0], [2.0, 2.0]]])
    advantages = Advantages(estimated, torch.tensor([[0.0, 0.0, 0.0, -2.0]]), torch.tensor([[2, 1, 2, 2]]))
    assert advantages.share_of_zeros(with_margin=False) == 2 / 4
    assert advantages.share_of_zeros(with_margin=True) == 3 / 4


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (lambda rewards, *_: rewards.nan_to_num()[..., None], r"shape \[1, 2, 1\].*at least 3 tokens"),
        (lambda rewards, *_: rewards.nan_to_num()[0], r"shape \[2\]"),
        (lambda rewards, *_: rewards, "whose reward is NaN"),
    ],
)
def test_an_estimator_whose_result_cannot_be_trained_on_is_named(estimator, message, monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "mine", estimator)
    algorithm = Algorithm("log_prob", "group_tokens", advantage_estimator="mine")
    with pytest.raises(aapo.AapoError, match=f"estimator mine .*{message}"):
        estimate_advantages(algorithm, torch.tensor([[1.0, torch.nan]]), torch.tensor([[3, 1]]))


@pytest.mark.parametrize("beta", [0.0, 0.1])
@pytest.mark.parametrize("token_loss", get_args(TokenLoss))
def test_a_rollout_is_skipped_only_if_a_zero_advantage_gives_it_no_gradient(token_loss, beta):
    algorithm = Algorithm(token_loss, "group_tokens", beta=beta)
    logprobs = torch.tensor([-1.0, -2.0], requires_grad=True)
    token_losses(
        algorithm, logprobs, torch.zeros(2), logprobs.detach() + 0.1, torch.tensor([-3.0, -1.0])
    ).sum().backward()
    assert algorithm.skips_zero_advantages == (not logprobs.grad.any())
