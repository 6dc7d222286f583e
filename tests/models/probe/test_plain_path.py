"""Tests of models that take the plain path: hybrids with recurrent layers, and models with unusual parts."""

import pytest
import torch
from support import paper, runs, tiny
from support.sampling import RANDOM, REQUESTS, assert_samples_plainly, sampler_of

import aapo
from aapo.sampling.types import SamplingParams, SamplingRequest, sample

pytestmark = pytest.mark.end_to_end

HYBRIDS = {
    "qwen3_5_text": {
        "head_dim": 32,
        "layer_types": ["linear_attention", "full_attention"],
        "linear_key_head_dim": 8,
        "linear_value_head_dim": 8,
        "linear_num_key_heads": 2,
        "linear_num_value_heads": 4,
    },
    "lfm2": {"layer_types": ["conv", "full_attention"], "block_multiple_of": 16},
    "granitemoehybrid": {
        "layer_types": ["mamba", "attention"],
        "mamba_n_heads": 4,
        "mamba_d_head": 16,
        "mamba_d_state": 8,
        "mamba_chunk_size": 16,
        "num_local_experts": 0,
        "shared_intermediate_size": 32,
    },
}
LONG_ROPE = {"rope_type": "longrope", "rope_theta": 100.0, "short_factor": [1.0] * 4, "long_factor": [4.0] * 4}


@pytest.fixture(scope="module", params=HYBRIDS)
def hybrid(request, tmp_path_factory):
    return tiny.make_model(tmp_path_factory.mktemp("hybrid"), request.param, **HYBRIDS[request.param])


@pytest.fixture(scope="module")
def hybrid_sampler(hybrid):
    return sampler_of(hybrid)


@pytest.fixture
def long_rope(tmp_path):
    """Return a model that encodes all positions differently once a sequence has more than 36 tokens."""
    rope = {**LONG_ROPE, "original_max_position_embeddings": 36}
    return tiny.make_model(tmp_path / "phi3", "phi3", rope_parameters=rope, original_max_position_embeddings=36)


def assert_gradient_matches_the_paper(run, folder):
    _, gradient = paper.loss_and_gradient(tiny.load_plainly(folder), runs.groups(run))
    runs.assert_same_gradient(runs.first_gradient(run), gradient)


def test_a_hybrid_samples_correctly_with_each_prompt_read_once_and_finished_rows_dropped(hybrid, hybrid_sampler):
    fed = []
    embeddings = hybrid_sampler.model.get_input_embeddings()
    with embeddings.register_forward_pre_hook(lambda _, inputs: fed.append(inputs[0].shape)):
        groups = assert_samples_plainly(hybrid_sampler, hybrid)
    assert fed[0] == (len(REQUESTS), 12)
    assert sum(shape.numel() for shape in fed[1:]) == sum(len(one.ids) - 1 for group in groups for one in group)


@pytest.mark.parametrize("settings", [{}, {"gradient_checkpointing": True}, {"micro_batch_tokens": 70}], ids=str)
def test_a_hybrids_gradient_flows_back_into_its_shared_prompts(hybrid, hybrid_sampler, settings, train):
    assert hybrid_sampler.capabilities.shares_prompts
    run = train(model=hybrid, prompts_per_step=2, **settings)
    assert_gradient_matches_the_paper(run, hybrid)
    assert runs.metrics(run)[0]["logprob_gap"] < 1e-4


@pytest.mark.parametrize("without", ["packing", "packing,batching"])
def test_sampling_and_training_are_correct_without_packing_or_batching(without, train, model_folder, monkeypatch):
    monkeypatch.setenv("AAPO_WITHOUT", without)
    assert_samples_plainly(sampler_of(model_folder("mistral"), sampling_batch_size=7), model_folder("mistral"))
    assert_gradient_matches_the_paper(train(model=model_folder("mistral")), model_folder("mistral"))


def test_padding_never_takes_a_row_past_the_context(model_folder, monkeypatch):
    monkeypatch.setenv("AAPO_WITHOUT", "packing")
    folder = model_folder("gpt2", max_position_embeddings=20)
    requests = [SamplingRequest(range(6, 6 + size), [size], 20 - size) for size in (2, 15, 9)]
    assert_samples_plainly(sampler_of(folder), folder, requests, SamplingParams(1.0, 1.0, 0, ()))


def test_longrope_results_do_not_depend_on_the_other_sequences_in_a_batch(long_rope, train):
    requests = [SamplingRequest(range(6, 6 + size), [size], 12) for size in (20, 30, 38)]
    model = tiny.load_plainly(long_rope)
    groups = sample(sampler_of(long_rope), requests, SamplingParams(1.0, 1.0, 0, ()))
    for request, (one,) in zip(requests, groups, strict=True):
        logits = [model(torch.tensor([[*request.prompt, *one.ids[:at]]])).logits[0, -1] for at in range(12)]
        assert one.logprobs == pytest.approx(torch.stack(logits).log_softmax(-1)[range(12), one.ids].tolist(), abs=1e-4)
    run = train(model=long_rope, prompts_per_step=6)
    rows = runs.rollouts(run)
    assert {len(row["prompt_ids"] + row["completion_ids"]) > 37 for row in rows} == {True, False}
    for row in rows:
        ids, size = torch.tensor(row["prompt_ids"] + row["completion_ids"]), len(row["completion_ids"])
        logprobs = model(ids[None, :-1]).logits[0, -size:].log_softmax(-1)[range(size), ids[-size:]]
        tokens = sum(len(other["completion_ids"]) for other in rows if other["group"] == row["group"])
        (-logprobs.sum() * row["advantage"] / tokens / 6).backward()
    runs.assert_same_gradient(runs.first_gradient(run), {name: one.grad for name, one in model.named_parameters()})


def test_a_model_with_an_unknown_logit_transform_computes_its_own_logits(train, model_folder, monkeypatch):
    model_class = type(tiny.load_plainly(model_folder()))
    forward = model_class.forward

    def forward_with_sine(self, input_ids, attention_mask=None, position_ids=None, past_key_values=None, **others):
        output = forward(self, input_ids, attention_mask, position_ids, past_key_values, **others)
        output.logits = output.logits.sin()
        return output

    monkeypatch.setattr(model_class, "forward", forward_with_sine)
    sampler = sampler_of(model_folder())
    assert sampler.capabilities.logit_transform is None
    assert_samples_plainly(sampler, model_folder())
    assert_gradient_matches_the_paper(train(), model_folder())


def test_a_model_that_sees_later_tokens_is_refused(model_folder):
    with pytest.raises(aapo.AapoError, match="is not causal"):
        sample(sampler_of(model_folder("bert")), REQUESTS, RANDOM)
