"""Architectures that the fast path cannot serve: hybrids, and anything unknown."""

import pytest
import torch
from support import paper, runs, tiny
from support.sampling import RANDOM, REQUESTS, assert_samples_plainly, sampler_of
from transformers.models.qwen3_5 import modeling_qwen3_5

import aapo
from aapo.models.fusion.recurrent import leaner_form
from aapo.sampling.types import SamplingParams, SamplingRequest, sample

HYBRIDS = {
    "qwen3_5_text": {
        "head_dim": 32,
        "layer_types": ("linear_attention", "full_attention"),
        "linear_key_head_dim": 8,
        "linear_value_head_dim": 8,
        "linear_num_key_heads": 2,
        "linear_num_value_heads": 4,
    },
    "lfm2": {"layer_types": ("conv", "full_attention"), "block_multiple_of": 16},
    "granitemoehybrid": {
        "layer_types": ("mamba", "attention"),
        "mamba_n_heads": 4,
        "mamba_d_head": 16,
        "mamba_d_state": 8,
        "mamba_chunk_size": 16,
        "num_local_experts": 0,
        "shared_intermediate_size": 32,
    },
}
LONG_ROPE = {"rope_type": "longrope", "rope_theta": 100.0, "short_factor": [1.0] * 4, "long_factor": [4.0] * 4}


@pytest.fixture(params=HYBRIDS)
def hybrid(request, tmp_path):
    shape = {name: list(value) if name == "layer_types" else value for name, value in HYBRIDS[request.param].items()}
    return tiny.make_model(tmp_path / "hybrid", request.param, **shape)


@pytest.fixture
def long_rope(tmp_path):
    """Past 36 tokens, every position of a sequence is encoded in another way."""
    rope = {**LONG_ROPE, "original_max_position_embeddings": 36}
    return tiny.make_model(tmp_path / "phi3", "phi3", rope_parameters=rope, original_max_position_embeddings=36)


def assert_follows_the_paper(run, folder, groups=None):
    _, gradient = paper.loss_and_gradient(tiny.load_plainly(folder), groups or runs.groups(run))
    runs.assert_same_gradient(runs.first_gradient(run), gradient)


def test_a_hybrid_samples_plainly_with_each_prompt_read_once_and_finished_rows_dropped(hybrid):
    sampler, fed = sampler_of(hybrid), []
    sampler.model.get_input_embeddings().register_forward_pre_hook(lambda _, inputs: fed.append(inputs[0].shape))
    groups = assert_samples_plainly(sampler, hybrid)
    assert fed[0] == (len(REQUESTS), 12)
    assert sum(shape.numel() for shape in fed[1:]) == sum(len(one.ids) - 1 for group in groups for one in group)


@pytest.mark.parametrize("settings", [{}, {"gradient_checkpointing": True}, {"micro_batch_tokens": 70}], ids=str)
def test_a_hybrids_gradient_flows_back_into_its_shared_prompts(hybrid, settings, train):
    assert sampler_of(hybrid).capabilities.shares_prompts
    run = train(model=hybrid, **settings)
    assert_follows_the_paper(run, hybrid)
    assert runs.metrics(run)[0]["logprob_gap"] < 1e-4


@pytest.mark.parametrize("tokens", [1, 5, 70])
@pytest.mark.parametrize(
    "name", ["torch_chunk_gated_delta_rule", "torch_recurrent_gated_delta_rule", "causal_conv1d_update"]
)
def test_the_leaner_recurrent_code_equals_transformers_own(name, tokens):
    function = getattr(modeling_qwen3_5, name)
    plain = getattr(function, "plain", None) or function.__wrapped__

    def results(function):
        torch.manual_seed(0)
        if "conv" in name:
            state = torch.randn(3, 6, 4)
            return function(torch.randn(3, 6, tokens), state, torch.randn(6, 4), torch.randn(6), "silu"), state
        given = {
            "g": -torch.rand(3, tokens, 2),
            "beta": torch.rand(3, tokens, 2),
            "initial_state": torch.randn(3, 2, 8, 4),
        }
        states = (torch.randn(3, tokens, 2, size) for size in (8, 8, 4))
        return function(*states, **given, output_final_state=True, use_qk_l2norm_in_kernel=True)

    torch.testing.assert_close(results(leaner_form(plain)), results(plain))


@pytest.mark.parametrize("without", ["packing", "packing,batching"])
def test_each_step_down_from_the_fast_path_is_still_right(without, train, model_folder, monkeypatch):
    monkeypatch.setenv("AAPO_WITHOUT", without)
    assert_samples_plainly(sampler_of(model_folder("mistral"), sampling_batch_size=7), model_folder("mistral"))
    assert_follows_the_paper(train(model=model_folder("mistral")), model_folder("mistral"))


def test_padding_never_takes_a_row_past_the_context(model_folder, monkeypatch):
    monkeypatch.setenv("AAPO_WITHOUT", "packing")
    folder = model_folder("gpt2", max_position_embeddings=20)
    requests = [SamplingRequest(range(6, 6 + size), [size], 20 - size) for size in (2, 15, 9)]
    assert_samples_plainly(sampler_of(folder), folder, requests, SamplingParams(1.0, 1.0, 0, ()))


def test_positions_that_depend_on_the_length_do_not_depend_on_the_batch(long_rope, train):
    requests = [SamplingRequest(range(6, 6 + size), [size], 12) for size in (20, 30, 38)]
    model, groups = (
        tiny.load_plainly(long_rope),
        sample(sampler_of(long_rope), requests, SamplingParams(1.0, 1.0, 0, ())),
    )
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


def test_logits_made_in_an_unknown_way_are_the_models_own(train, model_folder, monkeypatch):
    kind = type(tiny.load_plainly(model_folder()))
    forward = kind.forward

    def odd(self, input_ids, attention_mask=None, position_ids=None, past_key_values=None, **others):
        output = forward(self, input_ids, attention_mask, position_ids, past_key_values, **others)
        output.logits = output.logits.sin()
        return output

    monkeypatch.setattr(kind, "forward", odd)
    assert sampler_of(model_folder()).capabilities.rule is None
    assert_samples_plainly(sampler_of(model_folder()), model_folder())
    assert_follows_the_paper(train(), model_folder())


def test_a_model_that_sees_later_tokens_is_refused(model_folder):
    with pytest.raises(aapo.AapoError, match="is not causal"):
        sample(sampler_of(model_folder("bert")), REQUESTS, RANDOM)


def test_a_misspelt_part_is_an_error(model_folder, monkeypatch):
    monkeypatch.setenv("AAPO_WITHOUT", "graph")
    with pytest.raises(aapo.AapoError, match="Did you mean 'graphs'"):
        sampler_of(model_folder())


def test_cudnns_attention_is_off_during_a_job_and_on_again_after_it(train, model_folder, problems, monkeypatch):
    seen, attend = set(), torch.nn.functional.scaled_dot_product_attention

    def watched(*arguments, **options):
        seen.add(torch.backends.cuda.cudnn_sdp_enabled())
        return attend(*arguments, **options)

    monkeypatch.setenv("AAPO_WITHOUT", "packing")
    monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", watched)
    train(gradient_checkpointing=True)
    aapo.evaluate(model_folder(), problems, max_completion_length=2)
    assert seen == {False} and torch.backends.cuda.cudnn_sdp_enabled()
