"""The built-in sampler draws what the plain model would, however its sequences are batched."""

import json
import shutil
from dataclasses import replace
from functools import cache

import pytest
import torch
from support import paper, runs, tiny
from support.sampling import ENDS, RANDOM, REQUESTS, assert_drawn_from, assert_samples_plainly, sampler_of

from aapo.devices import profiles
from aapo.models.forward.lm_head import target_logprobs
from aapo.models.forward.softmax import LogitTransform
from aapo.sampling.native import sampler as native_sampler
from aapo.sampling.types import SamplingParams, SamplingRequest, sample


@pytest.fixture(scope="module")
def skeleton_of(model_folder):
    """Run each kind of model's self-tests only once."""
    return cache(lambda kind: sampler_of(model_folder(kind)).skeleton)


def token_ids(groups):
    return [[completion.ids for completion in group] for group in groups]


@pytest.mark.parametrize("kind", [*tiny.FAST, *tiny.PLAIN])
def test_greedy_output_equals_generate(kind, model_folder):
    model = tiny.load_plainly(model_folder(kind))
    sampled = sample(sampler_of(model_folder(kind), sampling_batch_size=7), REQUESTS, SamplingParams(0, 1.0, 0, ENDS))
    for request, group in zip(REQUESTS, token_ids(sampled), strict=True):
        generated = model.generate(torch.tensor([request.prompt]), do_sample=False, max_new_tokens=request.max_tokens)
        assert group == [generated[0, len(request.prompt) :].tolist()] * 3


@pytest.mark.parametrize("kind", ["llama", "gemma2", "bloom"])
@pytest.mark.parametrize(("batch_size", "between_checks"), [(64, 1), (7, 1), (2, 1), (7, 4)])
def test_the_batch_size_and_the_steps_between_checks_change_no_sample(
    kind, batch_size, between_checks, model_folder, skeleton_of, monkeypatch
):
    profile = replace(profiles.PROFILES["cpu"], tokens_between_checks=between_checks)
    monkeypatch.setitem(profiles.PROFILES, "cpu", profile)
    sampler = native_sampler.NativeSampler(skeleton_of(kind), batch_size)
    sampler.load(tiny.load_plainly(model_folder(kind)).named_parameters())
    groups = assert_samples_plainly(sampler, model_folder(kind))
    assert {completion.finished for group in groups for completion in group} == {True, False}


def test_prepacked_projections_change_no_sample(model_folder, monkeypatch):
    packed = sample(sampler_of(model_folder("qwen2")), REQUESTS, RANDOM)
    monkeypatch.setattr(native_sampler, "can_prepack", lambda *_: False)
    assert token_ids(packed) == token_ids(sample(sampler_of(model_folder("qwen2")), REQUESTS, RANDOM))


def test_a_prompt_is_computed_once_and_a_finished_sequence_no_further(model_folder):
    sampler = sampler_of(model_folder())
    fed = []
    sampler.model.get_input_embeddings().register_forward_pre_hook(lambda _, inputs: fed.append(inputs[0].numel()))
    groups = token_ids(sample(sampler, REQUESTS, RANDOM))
    assert sum(fed) == sum(len(one.prompt) for one in REQUESTS) + sum(len(ids) - 1 for group in groups for ids in group)


@pytest.mark.parametrize("kind", ["llama", "bloom"])
def test_pairs_of_tokens_follow_the_model_not_its_generation_config(kind, model_folder, tmp_path):
    folder = shutil.copytree(model_folder(kind), tmp_path / "model")
    shipped = {
        "do_sample": True,
        "top_k": 1,
        "repetition_penalty": 9.0,
        "temperature": 0.1,
        "suppress_tokens": [7],
    }
    (folder / "generation_config.json").write_text(json.dumps(shipped))
    prompt, model = [7, 8, 9], tiny.load_plainly(folder)
    size = model.config.vocab_size
    with torch.no_grad():
        logits = model(torch.tensor([[*prompt, token] for token in range(size)])).logits / 0.7
    joint = logits[0, -2].softmax(-1)[:, None] * logits[:, -1].softmax(-1)
    sampler = sampler_of(folder, sampling_batch_size=1000)
    (pairs,) = token_ids(sample(sampler, [SamplingRequest(prompt, range(6000), 2)], SamplingParams(0.7, 1.0, 0, ())))
    assert_drawn_from(torch.tensor([first * size + second for first, second in pairs]), joint.flatten())


def test_logprobs_are_taken_at_the_temperature():
    head = torch.nn.Linear(1, 3, bias=False)
    head.weight.data = torch.tensor([[2.0], [1.0], [0.0]])
    assert target_logprobs(torch.ones(1, 1), head, LogitTransform(), torch.tensor([0]), 0.5).item() == pytest.approx(
        -0.1429, abs=1e-4
    )


def test_any_end_token_ends_a_completion_and_is_trained_on(train, small):
    run = train(prompts_per_step=10, num_generations=8, reward_funcs=[f"{runs.REWARDS}:noisy"])
    samples = runs.rollouts(run)
    assert {row["completion_ids"][-1] for row in samples if row["finished"]} == set(ENDS)
    assert not any(set(row["completion_ids"][:-1]) & set(ENDS) for row in samples)
    assert runs.metrics(run)[0]["trained_tokens"] == sum(len(row["completion_ids"]) for row in samples)
    _, gradient = paper.loss_and_gradient(tiny.load_plainly(small["model"]), runs.groups(run))
    runs.assert_same_gradient(runs.first_gradient(run), gradient)
