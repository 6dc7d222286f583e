"""Opens the built-in sampler, and checks its completions against a plain forward pass."""

import torch
from scipy.stats import chisquare

from aapo.config.base import ModelSettings
from aapo.config.builders import find_model_source, sampler_config
from aapo.sampling.draw import draw_tokens, make_uniforms
from aapo.sampling.factory import open_sampler
from aapo.sampling.types import SamplingParams, SamplingRequest, sample
from support import tiny

ENDS = (tiny.END_OF_TEXT, tiny.IM_END)
RANDOM = SamplingParams(1.0, 1.0, 0, ENDS)
REQUESTS = [
    SamplingRequest(range(6, 6 + size), range(10 * size, 10 * size + 3), 14 + size) for size in (1, 12, 5, 9, 2)
]


def sampler_of(folder, **settings):
    """Open the built-in sampler on a model folder, in float32 on the CPU unless the settings say otherwise."""
    settings = ModelSettings(model=folder, **{"dtype": "float32", "device": "cpu", **settings})
    return open_sampler(find_model_source(settings), sampler_config(settings), 64)


def assert_drawn_from(drawn, probabilities):
    """Assert by a chi-squared test that the drawn indices follow the probabilities. Rare ones are pooled."""
    counts = torch.bincount(drawn, minlength=len(probabilities)).double()
    expected = probabilities.double() / probabilities.double().sum() * len(drawn)
    assert counts[expected == 0].sum() == 0
    is_common = expected >= 5
    is_rare = (expected > 0) & ~is_common

    def pool_rare(values):
        common = values[is_common].tolist()
        return [*common, values[is_rare].sum().item()] if is_rare.any() else common

    assert chisquare(pool_rare(counts), pool_rare(expected)).pvalue > 1e-3


@torch.no_grad()
def assert_drawn_plainly(model, request, seed, params, completion):
    """Run the model over the whole sequence, and assert that each token is the one that its random numbers pick."""
    ids = completion.ids
    logits = model(torch.tensor([[*request.prompt, *ids[:-1]]]), use_cache=False).logits[0, -len(ids) :]
    tokens, logprobs = draw_tokens(logits / params.temperature, make_uniforms(seed, len(ids)), params)
    assert ids == tokens.tolist() and not set(ids[:-1]) & set(params.end_ids)
    assert completion.finished == (ids[-1] in params.end_ids)
    assert len(ids) == request.max_tokens or (completion.finished and len(ids) < request.max_tokens)
    torch.testing.assert_close(completion.logprobs, logprobs.tolist(), atol=2e-4, rtol=0)


def assert_samples_plainly(sampler, folder, requests=REQUESTS, params=RANDOM):
    """Sample the requests, check each completion against the model in `folder`, and return the completions."""
    model = tiny.load_plainly(folder)
    groups = sample(sampler, requests, params)
    for request, group in zip(requests, groups, strict=True):
        for seed, completion in zip(request.seeds, group, strict=True):
            assert_drawn_plainly(model, request, seed, params, completion)
    return groups
