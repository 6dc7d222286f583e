"""The plain path: padded batches that go through the model's own attention and cache."""

import functools
import inspect
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Literal

import torch
from torch import Tensor, nn
from transformers import DynamicCache, PreTrainedModel

from aapo import upstream
from aapo.models.forward.cache import DifferentiableCache, select_cache_rows
from aapo.models.forward.packed import PromptGroup, padded_tensor

# "hidden" is the input of the LM head. With "last logits", only those of the last position are meant to be read.
OutputKind = Literal["hidden", "logits", "last logits"]

# Model families have different names for their cache, as an argument and as an output.
_CACHE_NAMES = ("past_key_values", "cache_params", "state", "cache")


def run_model(
    model: PreTrainedModel, tokens_RT: Tensor, output_kind: OutputKind, cache: object = None, **inputs: object
) -> tuple[Tensor, object]:
    """Run the model on a batch of tokens, and return the output of the requested kind and the new cache, if any.

    "hidden" gives the LM head's input at every position, and "logits" gives all logits. With "last logits", only the
    last position's may be read. Any of `inputs` that is None, or that the model's `forward` does not name, is dropped.
    """
    lm_head = model.get_output_embeddings()
    head_inputs = []

    def keep_last_position(_: nn.Module, args: tuple[Tensor, ...]) -> tuple[Tensor, ...] | None:
        head_inputs.append(args[0])
        return (args[0][:, -1:], *args[1:]) if args[0].shape[:-1] == tokens_RT.shape else None

    accepted = _parameter_names(type(model).forward)
    cache_name = next((name for name in _CACHE_NAMES if name in accepted), _CACHE_NAMES[0])
    inputs = {name: value for name, value in inputs.items() if value is not None and name in accepted}
    inputs.setdefault("use_cache", False)
    if cache is not None:
        inputs[cache_name] = cache
    needs_hook = lm_head is not None and output_kind != "logits"
    with lm_head.register_forward_pre_hook(keep_last_position) if needs_hook else nullcontext():
        output = model(input_ids=tokens_RT, **inputs)
    result = head_inputs[-1] if output_kind == "hidden" else output.logits
    return result, output.get(cache_name)


@functools.cache
def _parameter_names(function: Callable[..., object]) -> set[str]:
    return set(inspect.signature(function).parameters)


class CachedBatch:
    """A batch that is fed to the model a piece at a time, through its cache. Prompts are padded on the left."""

    def __init__(
        self, model: PreTrainedModel, device: torch.device, output_kind: OutputKind, cache: object = None
    ) -> None:
        self.model, self.device, self.output_kind, self.cache = model, device, output_kind, cache
        if cache is None and upstream.takes_dynamic_cache(model):
            self.cache = DynamicCache(config=model.config.get_text_config(decoder=True))
        self.width = 0  # Each row has had this many tokens, including its padding.
        self._padding_R1 = torch.zeros(1, 1, dtype=torch.long, device=device)
        self._is_padded = False

    def prefill(self, prompts: Sequence[Sequence[int]]) -> Tensor:
        """Feed the prompts, one for each row, and return the model's output."""
        longest = max(map(len, prompts))
        paddings = [longest - len(prompt) for prompt in prompts]
        self._padding_R1 = torch.tensor(paddings)[:, None].to(self.device)
        self._is_padded = any(paddings)
        rows = [[prompt[0]] * padding + list(prompt) for prompt, padding in zip(prompts, paddings, strict=True)]
        return self.feed(torch.tensor(rows).to(self.device))

    def feed(self, tokens_RT: Tensor) -> Tensor:
        """Run the model on the next tokens of each row, add them to the cache, and return the output for them."""
        start = self.width
        self.width += tokens_RT.shape[1]
        positions = torch.arange(self.width, device=self.device) - self._padding_R1
        output, self.cache = run_model(
            self.model,
            tokens_RT,
            self.output_kind,
            self.cache,
            position_ids=positions[:, start:].clamp(min=0),
            attention_mask=(positions >= 0).long() if self._is_padded else None,
            use_cache=True,
        )
        return output

    def select(self, rows: Sequence[int]) -> Tensor:
        """Keep only these rows of the batch, in this order, and return `rows` as a tensor on the device.

        A row that is listed twice is copied.
        """
        rows_R = torch.tensor(rows).to(self.device)
        self.cache = select_cache_rows(self.cache, rows_R)
        self._padding_R1 = self._padding_R1[rows_R]
        return rows_R


def forward_groups(
    model: PreTrainedModel,
    groups: Sequence[PromptGroup],
    device: torch.device,
    output_kind: OutputKind,
    share_prompts: bool,
) -> Tensor:
    """Run the groups as a padded batch, and return the model's output that predicts each completion token.

    The result has one row for each token of each completion, in order, and then any padding that the device needs. With
    `share_prompts`, each prompt is computed once, and its cache is copied for its completions.
    """
    samples = [(index, completion) for index, group in enumerate(groups) for completion in group.completions]
    if share_prompts:
        batch = CachedBatch(model, device, output_kind, DifferentiableCache(config=model.config))
        prompt_outputs = batch.prefill([group.prompt for group in groups])[:, -1:]
        group_indices = batch.select([index for index, _ in samples])
        # Given one token, recurrent layers take a path that is only for sampling.
        completion_outputs = batch.feed(pad_right([completion[:-1] for _, completion in samples], device, min_width=2))
        output = torch.cat([prompt_outputs.index_select(0, group_indices), completion_outputs], 1)
        starts = [0] * len(samples)
    else:
        sequences = [[*groups[index].prompt, *completion[:-1]] for index, completion in samples]
        output, _ = run_model(model, pad_right(sequences, device), output_kind)
        starts = [len(groups[index].prompt) - 1 for index, _ in samples]
    flat_indices = [
        row * output.shape[1] + starts[row] + offset
        for row, (_, completion) in enumerate(samples)
        for offset in range(len(completion))
    ]
    return output.flatten(0, 1).index_select(0, padded_tensor(flat_indices, device))


def pad_right(sequences: Sequence[Sequence[int]], device: torch.device, min_width: int = 1) -> Tensor:
    """Return the sequences as one tensor, padded on the right to the same length, which is at least `min_width`.

    The padding repeats a token from the text. It needs no attention mask, as no token sees what follows it.
    """
    width = max(min_width, *map(len, sequences))
    # The padding is a token from the text, because any other id might be a placeholder for an image.
    pad_id = next((sequence[0] for sequence in sequences if sequence), 0)
    return torch.tensor([list(sequence) + [pad_id] * (width - len(sequence)) for sequence in sequences]).to(device)
