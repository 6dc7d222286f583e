import json
import shutil
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare
from support import paper, tiny
from support.sampling import ENDS, RANDOM, REQUESTS, assert_samples_plainly, sampler_of
from transformers import TopKLogitsWarper, TopPLogitsWarper

from aapo.devices import profiles
from aapo.models.forward.lm_head import target_logprobs
from aapo.models.forward.softmax import LogitRule
from aapo.sampling.draw import draw, nucleus_floor_by_radix, uniforms
from aapo.sampling.native import sampler as builtin
from aapo.sampling.types import SamplingParams, SamplingRequest, sample


def tokens(groups):
    return [[completion.ids for completion in group] for group in groups]


def assert_drawn_from(drawn, probabilities):
    counts = torch.bincount(drawn, minlength=len(probabilities)).double()
    expected = probabilities.double() / probabilities.double().sum() * len(drawn)
    assert counts[expected == 0].sum() == 0
    common, rare = expected >= 5, (expected > 0) & (expected < 5)
    observed, wanted = (
        [*side[common].tolist(), *[side[rare].sum().item()] * int(rare.any())] for side in (counts, expected)
    )
    assert chisquare(observed, wanted).pvalue > 1e-3


@pytest.mark.parametrize("kind", [*tiny.FAST, *tiny.PLAIN])
def test_greedy_output_equals_generate(kind, model_folder):
    model = tiny.load_plainly(model_folder(kind))
    ours = sample(sampler_of(model_folder(kind), sampling_batch_size=7), REQUESTS, SamplingParams(0, 1.0, 0, ENDS))
    for request, group in zip(REQUESTS, tokens(ours), strict=True):
        theirs = model.generate(torch.tensor([request.prompt]), do_sample=False, max_new_tokens=request.max_tokens)
        assert group == [theirs[0, len(request.prompt) :].tolist()] * 3


@pytest.mark.parametrize("kind", ["llama", "gemma2", "bloom"])
@pytest.mark.parametrize(("rows", "between_checks"), [(64, 1), (7, 1), (2, 1), (7, 4)])
def test_sharing_refilling_and_late_checks_change_no_sample(kind, rows, between_checks, model_folder, monkeypatch):
    monkeypatch.setitem(
        profiles.PROFILES, "cpu", replace(profiles.PROFILES["cpu"], tokens_between_checks=between_checks)
    )
    groups = assert_samples_plainly(sampler_of(model_folder(kind), sampling_batch_size=rows), model_folder(kind))
    assert {completion.finished for group in groups for completion in group} == {True, False}


def test_prepacked_projections_change_no_sample(model_folder, monkeypatch):
    packed = sample(sampler_of(model_folder("qwen2")), REQUESTS, RANDOM)
    monkeypatch.setattr(builtin, "can_prepack", lambda *_: False)
    assert tokens(packed) == tokens(sample(sampler_of(model_folder("qwen2")), REQUESTS, RANDOM))


def test_a_prompt_is_computed_once_and_a_finished_row_no_further(model_folder):
    sampler, fed = sampler_of(model_folder()), []
    sampler.model.get_input_embeddings().register_forward_pre_hook(lambda _, inputs: fed.append(inputs[0].numel()))
    groups = tokens(sample(sampler, REQUESTS, RANDOM))
    assert sum(fed) == sum(len(one.prompt) for one in REQUESTS) + sum(len(ids) - 1 for group in groups for ids in group)


@pytest.mark.parametrize(("top_p", "top_k"), [(1.0, 0), (0.5, 0), (0.995, 0), (1.0, 40), (0.8, 40)])
def test_draws_follow_the_distribution_that_transformers_would_sample(top_p, top_k):
    logits = torch.randn(1, 1000, generator=torch.Generator().manual_seed(0)) * 1.5
    kept = TopKLogitsWarper(top_k)(None, logits) if top_k else logits
    kept = TopPLogitsWarper(top_p)(None, kept) if top_p < 1 else kept
    drawn, logprobs = draw(logits.expand(20_000, -1), uniforms(1, 20_000), SamplingParams(1.0, top_p, top_k, ()))
    assert_drawn_from(drawn, kept.softmax(-1)[0])
    torch.testing.assert_close(logprobs, logits.log_softmax(-1)[0, drawn])


def test_extreme_random_numbers_never_draw_an_impossible_token():
    logits = torch.full((2, 300), -torch.inf).index_fill(1, torch.tensor([130, 140]), 0)
    assert draw(logits, torch.tensor([[0.0, 0.0], [1 - 2**-24] * 2]), RANDOM)[0].tolist() == [140, 130]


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
    (pairs,) = tokens(sample(sampler, [SamplingRequest(prompt, range(6000), 2)], SamplingParams(0.7, 1.0, 0, ())))
    assert_drawn_from(torch.tensor([first * size + second for first, second in pairs]), joint.flatten())


def test_logprobs_are_taken_at_the_temperature():
    head = torch.nn.Linear(1, 3, bias=False)
    head.weight.data = torch.tensor([[2.0], [1.0], [0.0]])
    assert target_logprobs(torch.ones(1, 1), head, LogitRule(), torch.tensor([0]), 0.5).item() == pytest.approx(
        -0.1429, abs=1e-4
    )


def test_any_end_token_ends_a_completion_and_is_trained_on(train, small):
    from support import runs

    run = train(prompts_per_step=10, num_generations=8, reward_funcs=[f"{runs.REWARDS}:noisy"])
    samples = runs.rollouts(run)
    assert {row["completion_ids"][-1] for row in samples if row["finished"]} == set(ENDS)
    assert not any(set(row["completion_ids"][:-1]) & set(ENDS) for row in samples)
    assert runs.metrics(run)[0]["trained_tokens"] == sum(len(row["completion_ids"]) for row in samples)
    _, gradient = paper.loss_and_gradient(tiny.load_plainly(small["model"]), runs.groups(run))
    runs.assert_same_gradient(runs.first_gradient(run), gradient)


@given(st.integers(0, 99), st.floats(0.01, 30), st.floats(0.01, 0.999), st.booleans())
def test_the_nucleus_found_by_radix_is_that_of_a_sort(seed, spread, top_p, has_ties):
    logits = spread * torch.randn(3, 700, generator=torch.Generator().manual_seed(seed))
    probabilities = (logits.round() if has_ties else logits).softmax(-1)
    ordered = probabilities.sort(descending=True).values
    floor = ordered.gather(1, (ordered.double().cumsum(1) < top_p).sum(1, keepdim=True))
    assert torch.equal(nucleus_floor_by_radix(probabilities, top_p), floor)
