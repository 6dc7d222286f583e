"""After running out of memory a run goes on with less at once, and learns the same."""

import pytest
import torch
from support import runs

import aapo
from aapo.policy.policy import ReplicatedPolicy
from aapo.sampling.native import model_runner, plain_scheduler, sampler
from aapo.training import update

pytestmark = pytest.mark.end_to_end


@pytest.fixture
def limit_updates(monkeypatch):
    """A pass over more tokens fails late in its backward pass, when part of its gradient is already summed."""

    def limit(is_too_large):
        backward = ReplicatedPolicy.backward

        def failing(policy, loss):
            backward(policy, loss)
            if is_too_large(policy, loss.func.batch):
                raise torch.OutOfMemoryError

        monkeypatch.setattr(ReplicatedPolicy, "backward", failing)

    return limit


def known(metrics):
    return {name: value for name, value in metrics.items() if value is not None}


def assert_learnt_the_same(one, other):
    for ours, theirs in zip(runs.metrics(one), runs.metrics(other), strict=True):
        assert known(ours) == pytest.approx(known(theirs), rel=1e-3, abs=1e-5)
    torch.testing.assert_close(runs.weights(one / "final"), runs.weights(other / "final"), atol=1e-5, rtol=0)


@pytest.mark.parametrize("kind", ["llama", "mamba"])
@pytest.mark.parametrize("more", [{}, {"algorithm": "grpo", "steps_per_generation": 2, "num_iterations": 2}], ids=str)
def test_an_update_starts_again_in_smaller_passes(kind, more, train, model_folder, limit_updates, capsys):
    job = {"model": model_folder(kind), "max_steps": 2, "adam_epsilon": 1e-3, **more}
    plain = train("plain", **job)
    limit_updates(lambda _, batch: len(batch.examples) > 2)
    assert_learnt_the_same(train("short", **job), plain)
    assert "The update ran out of memory, and starts again with micro-batches" in capsys.readouterr().err


def test_scoring_under_the_reference_starts_again_too(train, monkeypatch):
    job = {"algorithm": "grpo", "max_steps": 2, "adam_epsilon": 1e-3}
    plain, score = train("plain", **job), update.completion_logprobs

    def failing(model, capabilities, trees, temperature):
        if len(trees) > 1:
            raise RuntimeError("CUDA out of memory")
        return score(model, capabilities, trees, temperature)

    monkeypatch.setattr(update, "completion_logprobs", failing)
    assert_learnt_the_same(train("short", **job), plain)


def test_a_sample_too_large_by_itself_gets_checkpointing_unless_that_is_off(train, limit_updates, capsys):
    plain = train("plain")
    limit_updates(lambda policy, _: "forward" not in vars(policy.model.model.layers[0]))
    runs.assert_same_gradient(runs.first_gradient(train("short")), runs.first_gradient(plain))
    assert "starts again with gradient checkpointing" in capsys.readouterr().err
    with pytest.raises(aapo.AapoError, match=r"Out of memory.*lora_r"):
        train("off", gradient_checkpointing=False)


@pytest.mark.parametrize(("kind", "has_tools"), [("llama", False), ("llama", True), ("bloom", False)])
def test_sampling_goes_on_with_fewer_rows_and_draws_the_same(
    kind, has_tools, train, model_folder, with_tools, caller, monkeypatch, capsys
):
    job = {**with_tools, "model": caller(kind), "prompts_per_step": 2} if has_tools else {"model": model_folder(kind)}
    plain, calls = train("plain", reference_cache="none", **job), []

    def failing(rows, *drawn, append_sampled_tokens=model_runner.append_sampled_tokens):
        calls.append(len(rows))
        if len(rows) > 4 and sum(size > 4 for size in calls) > 2:  # partway through the completions
            raise torch.OutOfMemoryError
        append_sampled_tokens(rows, *drawn)

    for home in (model_runner, plain_scheduler):
        monkeypatch.setattr(home, "append_sampled_tokens", failing)
    assert runs.rollouts(train("short", reference_cache="none", **job)) == runs.rollouts(plain)
    assert "Sampling ran out of memory" in capsys.readouterr().err


def test_an_adapter_whose_merged_copy_does_not_fit_is_left_unmerged(train, monkeypatch, capsys):
    def failing(model):
        model.model.layers[0].mlp.up_proj = None  # it fails partway
        raise torch.OutOfMemoryError

    monkeypatch.setattr(sampler, "replace_with_merged_layers", failing)
    assert runs.metrics(train(lora_r=2, max_steps=2))[1]["logprob_gap"] < 1e-4
    assert capsys.readouterr().err.count("leaves it unmerged") == 1
