"""Opening the built-in sampler, and sampling the plain way to compare it with."""

import torch

from aapo.config.base import ModelSettings
from aapo.config.builders import model_source, sampler_config
from aapo.sampling.draw import draw, uniforms
from aapo.sampling.factory import open_sampler
from aapo.sampling.types import SamplingParams, SamplingRequest, sample
from support import tiny

ENDS = (tiny.END_OF_TEXT, tiny.IM_END)
RANDOM = SamplingParams(1.0, 1.0, 0, ENDS)
REQUESTS = [
    SamplingRequest(range(6, 6 + size), range(10 * size, 10 * size + 3), 14 + size) for size in (1, 12, 5, 9, 2)
]


def sampler_of(folder, **settings):
    settings = ModelSettings(model=folder, **{"dtype": "float32", "device": "cpu", **settings})
    return open_sampler(model_source(settings), sampler_config(settings), 64)


@torch.no_grad()
def assert_drawn_plainly(model, request, seed, options, completion):
    """The sequence is read whole, and each of its tokens must be the one that its random numbers then pick."""
    ids = completion.ids
    logits = model(torch.tensor([[*request.prompt, *ids[:-1]]]), use_cache=False).logits[0, -len(ids) :]
    tokens, logprobs = draw(logits / options.temperature, uniforms(seed, len(ids)), options)
    assert ids == tokens.tolist() and not set(ids[:-1]) & set(options.end_ids)
    assert completion.finished == (ids[-1] in options.end_ids)
    assert len(ids) == request.max_tokens or (completion.finished and len(ids) < request.max_tokens)
    torch.testing.assert_close(completion.logprobs, logprobs.tolist(), atol=2e-4, rtol=0)


def assert_samples_plainly(sampler, folder, requests=REQUESTS, options=RANDOM):
    model, groups = tiny.load_plainly(folder), sample(sampler, requests, options)
    for request, group in zip(requests, groups, strict=True):
        for seed, completion in zip(request.seeds, group, strict=True):
            assert_drawn_plainly(model, request, seed, options, completion)
    return groups
