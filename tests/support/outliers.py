"""Small models with the outlier weights and activations of real ones, which ordinary random weights lack."""

import torch
from transformers import AutoModelForCausalLM

from aapo.models.forward.logprobs import completion_logprobs
from aapo.models.forward.packed import PromptGroup
from aapo.sampling.types import SamplingParams, SamplingRequest, sample
from support import tiny
from support.sampling import sampler_of

SHAPE = {"hidden_size": 128, "num_attention_heads": 2, "num_key_value_heads": 1, "initializer_range": 0.05}
SHAPE |= {"max_position_embeddings": 32768, "rope_parameters": {"rope_type": "default", "rope_theta": 1e6}}


def _add_large_biases(model):
    """Give the queries and keys large biases, as Qwen2 has, in the rotary dimensions that turn the slowest."""
    for layer in model.model.layers:
        for projection, size in [(layer.self_attn.k_proj, 100), (layer.self_attn.q_proj, 20)]:
            projection.bias.view(-1, 2, 32)[..., -2:] = size


def _add_huge_activations(model):
    """Make one channel of the residual stream huge, and have the norms' weights scale it down again."""
    model.model.embed_tokens.weight[:, 3] = 2000
    for name, weight in model.named_parameters():
        if "norm" in name:
            weight.mul_(1500)[3] = 0.01


KINDS = {"biases": _add_large_biases, "huge activations": _add_huge_activations}


def make_model(folder, kind, **shape):
    """Save a small Qwen2 with one of the `KINDS` of outlier, and return its folder."""
    tiny.make_model(folder, "qwen2", **SHAPE | shape)
    model = AutoModelForCausalLM.from_pretrained(folder)
    with torch.no_grad():
        KINDS[kind](model)
    model.save_pretrained(folder)
    return str(folder)


def gap_after_a_long_prompt(folder, device, tokens=3000):
    """Return the mean gap between the sampler's and the trainer's log-probabilities, in bfloat16.

    The prompt is long because bfloat16 cannot count positions beyond 256.
    """
    sampler = sampler_of(make_model(folder, "biases"), dtype="bfloat16", device=device)
    prompt = torch.randint(6, 40, (tokens,), generator=torch.Generator().manual_seed(0)).tolist()
    (group,) = sample(sampler, [SamplingRequest(prompt, range(2), 24)], SamplingParams(1.0, 1.0, 0, ()))
    sampled = torch.tensor([value for completion in group for value in completion.logprobs])
    prompt_group = PromptGroup(prompt, [completion.ids for completion in group])
    trained = completion_logprobs(sampler.model, sampler.capabilities, [prompt_group], temperature=1.0)
    return (trained.cpu()[: len(sampled)] - sampled).abs().mean().item()
