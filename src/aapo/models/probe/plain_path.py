"""What the model itself computes, a sequence at a time, and how much batching leaves that as it is."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from aapo.errors import AapoError
from aapo.kernels.self_test import NotApplicable, require_close, try_fast_path
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.packed import PromptGroup
from aapo.models.forward.padded import CachedRows, Wanted, forward, predicting
from aapo.models.forward.softmax import LogitRule

TREES = [PromptGroup([5, 9, 3, 7, 6], [[4, 8, 6, 10], [10, 3, 11, 4]]), PromptGroup([8, 4], [[7, 5, 9, 3]])]
_SAMPLES = [(tree.prompt, completion) for tree in TREES for completion in tree.completions]
_LENGTH = 4  # of every completion
# Other layers, such as chunked or compressed attention, may count padding in ways that only a long text shows.
_BLIND_TO_PADDING = {"full_attention", "sliding_attention", "linear_attention", "conv", "hybrid", "mlp", "moe"}


class Plainly:
    """The outputs that predict each completion token of TREES."""

    def __init__(self, model: Any) -> None:
        self.model, self.logits = model, _alone(model, "logits")
        if not self.logits.isfinite().any(-1).all():
            raise AapoError("The model's output is not finite. Check its weights.")
        together = predicting(model, TREES, model.device, "logits", share=False)[: len(self.logits)]
        try:
            require_close(_finite(together), _finite(self.logits), "its output", 0.01)
        except NotImplementedError:
            raise AapoError(
                f"What {type(model).__name__} predicts depends on the other sequences of a batch. Choose another model."
            ) from None

    def hidden(self) -> Tensor:
        return _alone(self.model, "hidden")


def _alone(model: Any, wanted: Wanted) -> Tensor:
    rows = (torch.tensor([[*prompt, *tokens[:-1]]], device=model.device) for prompt, tokens in _SAMPLES)
    return torch.cat([forward(model, row, wanted)[0][0, -_LENGTH:] for row in rows])


def _finite(logits: Tensor) -> Tensor:
    """Some models rule tokens out, with the lowest number that there is."""
    return logits.float().where(logits > -1e30, 0.0)


def measure_rule(model: Any) -> LogitRule | None:
    """Feed chosen values through whatever follows the last projection; real logits may be too small to show it."""
    head = model.get_output_embeddings()
    if type(head) is not torch.nn.Linear or head.out_features < 3:
        return None
    raw = torch.linspace(-100, 100, head.out_features, device=model.device)
    raw[:2] = torch.tensor([2.0**-10, 2.0**40])
    with suppress(RuntimeError, ValueError, IndexError), head.register_forward_hook(lambda *_: raw.clone()[None, None]):
        logits = model(input_ids=torch.tensor([[5]], device=model.device), use_cache=False).logits.float().flatten()
        small, huge = logits[:2].tolist()
        scale = small * 2**10
        rule = LogitRule(scale, None if math.isclose(huge, scale * 2**40, rel_tol=1e-3) else huge)
        if scale > 0 and huge > 0 and torch.allclose(logits, rule.apply_(raw.clone()), rtol=1e-4, atol=1e-4):
            return rule
    return None


def try_plain_path(model: Any, known: Capabilities, plainly: Plainly) -> Capabilities:
    """Return `known` with the kinds of batching added that leave this model's output unchanged."""
    results = []

    def passes(trial: Callable[[], None], instead: str | None = None) -> bool:
        results.append(try_fast_path("batching", trial, instead))
        return bool(results[-1])

    config = model.config.get_text_config()
    rope: Any = getattr(config, "rope_parameters", None)
    if "longrope" in str(rope):
        name = "original_max_position_embeddings"
        known = replace(known, rope_switch=rope.get(name) or getattr(config, name, None))
    has_cache = passes(partial(_try_cache, model, plainly, TREES[:1]), "Sampling keeps no cache")
    pads_left = has_cache and passes(partial(_try_padding, model, plainly))
    shares_prompts = pads_left and passes(partial(_try_sharing, model, plainly))
    return replace(
        known, has_cache=has_cache, pads_left=pads_left, shares_prompts=shares_prompts, self_tests=tuple(results)
    )


def _try_padding(model: Any, plainly: Plainly) -> None:
    if others := set(getattr(model.config.get_text_config(), "layer_types", None) or []) - _BLIND_TO_PADDING:
        raise NotApplicable(f"padding might move its {min(others)} layers")
    _try_cache(model, plainly, TREES)


def _try_cache(model: Any, plainly: Plainly, trees: list[PromptGroup]) -> None:
    """As the sampler does: read the prompts, copy them for their groups, and drop a row on the way."""
    rows = CachedRows(model, model.device, "last logits")
    owners = [index for index, tree in enumerate(trees) for _ in tree.completions]
    logits = rows.begin([tree.prompt for tree in trees])[rows.select(owners)]
    live = list(range(len(owners)))
    for step in range(_LENGTH):
        expected = plainly.logits[[row * _LENGTH + step for row in live]]
        require_close(_finite(logits[:, -1]), _finite(expected), "its output from a cache")
        if step == 1:
            live = rows.select(live[1:]).tolist()
        logits = rows.feed(torch.tensor([[_SAMPLES[row][1][step]] for row in live], device=model.device))


@torch.enable_grad()
def _try_sharing(model: Any, plainly: Plainly) -> None:
    gradients = []
    for share in (True, False):
        with _tapped(model) as tap:
            logits = _finite(predicting(model, TREES, model.device, "logits", share)[: len(plainly.logits)])
        require_close(logits, _finite(plainly.logits), "its output from a cache")
        gradients.append(torch.autograd.grad(logits.square().sum(), tap)[0])
    require_close(gradients[0], gradients[1], "its gradient through a cache", 0.003)


@contextmanager
def _tapped(model: Any) -> Iterator[Tensor]:
    """A zero for each token id, added to its embedding, at which a gradient can be read cheaply."""
    embeddings = model.get_input_embeddings()
    tap = torch.zeros(12, embeddings.weight.shape[1], device=model.device, requires_grad=True)
    with embeddings.register_forward_hook(lambda _, inputs, output: output + tap[inputs[0]]):
        yield tap
