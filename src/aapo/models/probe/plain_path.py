"""Tests how far a model on the plain path can be batched: with a cache, with left padding, and with shared prompts."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from transformers import PreTrainedConfig, PreTrainedModel

from aapo.kernels.self_test import NotApplicable, require_close, try_fast_path
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.packed import PromptGroup
from aapo.models.forward.padded import CachedBatch, forward_groups
from aapo.models.probe.baseline import (
    PROBE_COMPLETION_LENGTH,
    PROBE_GROUPS,
    PROBE_SAMPLES,
    PROBE_VOCAB_SIZE,
    zero_banned_logits,
)

# Other layers, such as chunked or compressed attention, may count padding in ways that only a long text shows.
_PADDING_SAFE_LAYERS = {"full_attention", "sliding_attention", "linear_attention", "conv", "hybrid", "mlp", "moe"}


def probe_plain_path(model: PreTrainedModel, capabilities: Capabilities, baseline: Tensor) -> Capabilities:
    """Test which kinds of padded batching reproduce the baseline logits, and return `capabilities` with the results.

    The kinds are a KV cache, left padding and shared prompts, and each is tested only if the one before it works. The
    result also has the length at which LongRoPE, if the model uses it, switches its position encoding.
    """
    results = []

    def passes(self_test: Callable[[], None], fallback: str | None = None) -> bool:
        results.append(try_fast_path("batching", self_test, fallback))
        return bool(results[-1])

    has_cache = passes(partial(_check_cache, model, baseline, PROBE_GROUPS[:1]), "Sampling keeps no cache")
    pads_left = has_cache and passes(partial(_check_left_padding, model, baseline))
    shares_prompts = pads_left and passes(partial(_check_prompt_sharing, model, baseline))
    return replace(
        capabilities,
        has_cache=has_cache,
        pads_left=pads_left,
        shares_prompts=shares_prompts,
        rope_switch=_longrope_threshold(model.config.get_text_config()),
        self_tests=tuple(results),
    )


def _longrope_threshold(config: PreTrainedConfig) -> int | None:
    """Return the length above which LongRoPE switches to its long factors, or None if the model does not use it."""
    if "longrope" not in str(getattr(config, "rope_parameters", None)):
        return None
    name = "original_max_position_embeddings"
    return config.rope_parameters.get(name) or getattr(config, name, None)


def _check_cache(model: PreTrainedModel, baseline: Tensor, groups: list[PromptGroup]) -> None:
    """Raise unless decoding through the model's KV cache gives the baseline logits.

    As the sampler does, this prefills the prompts, copies their rows for each completion, and drops a row on the way.
    """
    batch = CachedBatch(model, model.device, "last logits")
    group_indices = [index for index, group in enumerate(groups) for _ in group.completions]
    prompt_logits = batch.prefill([group.prompt for group in groups])
    logits = prompt_logits[batch.select(group_indices)]
    running = list(range(len(group_indices)))
    for step in range(PROBE_COMPLETION_LENGTH):
        expected = baseline[[row * PROBE_COMPLETION_LENGTH + step for row in running]]
        require_close(zero_banned_logits(logits[:, -1]), zero_banned_logits(expected), "its output from a cache")
        if step == 1:
            running = batch.select(running[1:]).tolist()
        logits = batch.feed(torch.tensor([[PROBE_SAMPLES[row][1][step]] for row in running], device=model.device))


def _check_left_padding(model: PreTrainedModel, baseline: Tensor) -> None:
    """Raise unless prompts of different lengths can be decoded together, padded on the left."""
    layer_types = set(getattr(model.config.get_text_config(), "layer_types", None) or [])
    if unsafe := layer_types - _PADDING_SAFE_LAYERS:
        raise NotApplicable(f"padding might change the output of its {min(unsafe)} layers")
    _check_cache(model, baseline, PROBE_GROUPS)


@torch.enable_grad()
def _check_prompt_sharing(model: PreTrainedModel, baseline: Tensor) -> None:
    """Raise unless computing each prompt once, through the cache, leaves the logits and the gradient unchanged."""

    def check_logits_and_get_grad(share_prompts: bool) -> Tensor:
        with _embedding_offsets(model) as offsets:
            logits = forward_groups(model, PROBE_GROUPS, model.device, "logits", share_prompts)
        logits = zero_banned_logits(logits[: len(baseline)])
        require_close(logits, zero_banned_logits(baseline), "its output from a cache")
        return torch.autograd.grad(logits.square().sum(), offsets)[0]

    shared = check_logits_and_get_grad(share_prompts=True)
    separate = check_logits_and_get_grad(share_prompts=False)
    require_close(shared, separate, "its gradient through a cache", 0.003)


@contextmanager
def _embedding_offsets(model: PreTrainedModel) -> Iterator[Tensor]:
    """Yield a table of zeros, with a row for each test token, that is added to the embeddings inside this context.

    A self-test compares the gradient of this table, which is far cheaper to compute than that of the weights.
    """
    embeddings = model.get_input_embeddings()
    offsets = torch.zeros(PROBE_VOCAB_SIZE, embeddings.weight.shape[1], device=model.device, requires_grad=True)
    with embeddings.register_forward_hook(lambda _, inputs, output: output + offsets[inputs[0]]):
        yield offsets
