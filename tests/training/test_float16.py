"""float16 compute, with its loss scale."""

import pytest
import torch
from support import paper, runs, tiny

import aapo
from aapo.training import loss_scale


def scaled_rewards(factor):
    return lambda completions, **_: [factor * sum(map(str.isdigit, text)) for text in completions]


def error_of_first_gradient(run, model):
    def centred(rewards, _):
        return [reward - sum(rewards) / len(rewards) for reward in rewards]

    _, plain = paper.loss_and_gradient(tiny.load_plainly(model), runs.groups(run), advantage=centred)
    ours = runs.first_gradient(run)
    return paper.norm({name: ours[name] - plain[name] for name in plain}) / paper.norm(plain)


def test_the_scale_keeps_a_small_gradient_that_float16_would_lose(train, small, monkeypatch):
    job = {"dtype": "fp16", "algorithm": "gpg", "reward_funcs": [scaled_rewards(1e-5)]}
    assert error_of_first_gradient(train("scaled", **job), small["model"]) < 0.02
    monkeypatch.setattr(loss_scale, "_FIRST", 1.0)
    assert error_of_first_gradient(train("unscaled", **job), small["model"]) > 0.1


def test_an_update_that_overflows_is_made_again_and_a_resume_keeps_its_scale(train, small):
    job = {"dtype": "float16", "algorithm": "gpg", "reward_funcs": [scaled_rewards(100)]}
    run = train("broken", **job)
    assert runs.metrics(run)[0]["loss_scale"] < 2**10 and error_of_first_gradient(run, small["model"]) < 0.02
    runs.assert_same_run(train("broken", max_steps=3, **job), train("whole", max_steps=3, **job))


def test_a_gradient_that_no_scale_can_hold_is_an_error(train):
    with pytest.raises(aapo.AapoError, match=r"not finite.*bfloat16"):
        train(dtype="float16", algorithm="gpg", reward_funcs=[scaled_rewards(1e9)])


def test_the_scale_rises_again():
    scale = loss_scale.LossScale(torch.float16)
    scale.lower()
    for updates in range(1, 201):
        scale.after_update(updates)
    assert scale.value == 2**16
