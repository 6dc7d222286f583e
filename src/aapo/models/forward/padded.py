"""The plain path: padded rows through the model's own forward pass and cache."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cache
from typing import Any, Literal

import torch
from torch import Tensor
from transformers import DynamicCache

from aapo.models.forward.cache import GradientCache, select_rows
from aapo.models.forward.packed import PromptGroup, padded_tensor

# What is wanted of a forward pass: what goes into the output layer, or what comes out of it.
Wanted = Literal["hidden", "logits", "last logits"]

_CACHE_NAMES = ("past_key_values", "cache_params", "state", "cache")


def forward(model: Any, tokens_RT: Tensor, wanted: Wanted, **inputs: Any) -> tuple[Tensor, Any]:
    """What is wanted, and the cache. The output layer computes only what is needed."""
    head, seen = model.get_output_embeddings(), []

    def keep_last(_: Any, arguments: tuple[Tensor, ...]) -> tuple[Tensor, ...] | None:
        seen.append(arguments[0])
        return (arguments[0][:, -1:], *arguments[1:]) if arguments[0].shape[:-1] == tokens_RT.shape else None

    accepted = _parameters(type(model).forward)
    name = next((name for name in _CACHE_NAMES if name in accepted), _CACHE_NAMES[0])
    inputs[name] = inputs.pop("cache", None)
    inputs = {key: value for key, value in inputs.items() if value is not None and (key in accepted or key == name)}
    with nullcontext() if head is None or wanted == "logits" else head.register_forward_pre_hook(keep_last):
        output = model(input_ids=tokens_RT, **{"use_cache": False, **inputs})
    return seen[-1] if wanted == "hidden" else output.logits, output.get(name)


@cache
def _parameters(function: Callable[..., Any]) -> set[str]:
    return set(inspect.signature(function).parameters)


class CachedRows:
    """Sequences that are fed a piece at a time. They are padded on the left, so that they all end together."""

    def __init__(self, model: Any, device: torch.device, wanted: Wanted, cache: Any = None) -> None:
        self.model, self.device, self.wanted, self.cache = model, device, wanted, cache
        if cache is None and model._supports_default_dynamic_cache():  # as `generate` does
            self.cache = DynamicCache(config=model.config.get_text_config(decoder=True))
        self.width = 0
        self._padding_R1 = torch.zeros(1, 1, dtype=torch.long, device=device)
        self._is_padded = False

    def begin(self, prompts: Sequence[Sequence[int]]) -> Tensor:
        paddings = [max(map(len, prompts)) - len(prompt) for prompt in prompts]
        self._padding_R1, self._is_padded = torch.tensor(paddings)[:, None].to(self.device), any(paddings)
        rows = [[prompt[0]] * padding + list(prompt) for prompt, padding in zip(prompts, paddings, strict=True)]
        return self.feed(torch.tensor(rows).to(self.device))

    def feed(self, tokens_RT: Tensor) -> Tensor:
        start, self.width = self.width, self.width + tokens_RT.shape[1]
        positions = torch.arange(self.width, device=self.device) - self._padding_R1
        output, self.cache = forward(
            self.model,
            tokens_RT,
            self.wanted,
            position_ids=positions[:, start:].clamp(min=0),
            attention_mask=(positions >= 0).long() if self._is_padded else None,
            use_cache=True,
            cache=self.cache,
        )
        return output

    def select(self, rows: Sequence[int]) -> Tensor:
        """Go on with these rows; one that is named twice is copied. Returns them as a tensor."""
        rows_R = torch.tensor(rows).to(self.device)
        self.cache, self._padding_R1 = select_rows(self.cache, rows_R), self._padding_R1[rows_R]
        return rows_R


def predicting(model: Any, trees: Sequence[PromptGroup], device: torch.device, wanted: Wanted, share: bool) -> Tensor:
    """For each completion token in order, what the model has at the place before it."""
    samples = [(index, completion) for index, tree in enumerate(trees) for completion in tree.completions]
    if share:
        rows = CachedRows(model, device, wanted, GradientCache(config=model.config))
        ends = rows.begin([tree.prompt for tree in trees])[:, -1:]
        owners = rows.select([index for index, _ in samples])
        # Given one token, recurrent layers take a path that is only for sampling.
        rest = rows.feed(pad_right([completion[:-1] for _, completion in samples], device, at_least=2))
        output, starts = torch.cat([ends.index_select(0, owners), rest], 1), [0] * len(samples)
    else:
        sequences = [[*trees[index].prompt, *completion[:-1]] for index, completion in samples]
        output, _ = forward(model, pad_right(sequences, device), wanted)
        starts = [len(trees[index].prompt) - 1 for index, _ in samples]
    places = [
        row * output.shape[1] + starts[row] + offset
        for row, (_, completion) in enumerate(samples)
        for offset in range(len(completion))
    ]
    return output.flatten(0, 1).index_select(0, padded_tensor(places, device))


def pad_right(sequences: Sequence[Sequence[int]], device: torch.device, at_least: int = 1) -> Tensor:
    """No mask is needed, as no token sees what follows it."""
    width = max(at_least, *map(len, sequences))
    filler = next((sequence[0] for sequence in sequences if sequence), 0)  # any other might mean an image
    return torch.tensor([[*sequence, *[filler] * (width - len(sequence))] for sequence in sequences]).to(device)
