"""The built-in sampler: transformers' own model, under our attention and our token loop."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from transformers import GenerationConfig

from aapo.models.blueprint import Blueprint, Weights, discard
from aapo.models.device import total_memory
from aapo.models.probe import is_fast
from aapo.sampling.batch import Batch
from aapo.sampling.draw import draw, uniforms
from aapo.sampling.prepack import can_prepack, prepack
from aapo.sampling.protocol import Completion, Options, Request, in_groups

_MOST_ROWS = {"cpu": 64, "mps": 64, "cuda": 512}
_CACHE_SHARE = 0.25


def cache_bytes_per_token(config: Any, dtype: torch.dtype) -> int:
    heads = getattr(config, "num_attention_heads", None) or 1
    size = getattr(config, "head_dim", None) or config.hidden_size // heads
    key_heads = getattr(config, "num_key_value_heads", None) or heads
    return 2 * config.num_hidden_layers * key_heads * size * dtype.itemsize


def rows_that_fit(config: Any, device: torch.device, dtype: torch.dtype, tokens: int) -> int:
    # From total memory, not free memory, so that a resumed run batches as the first one did.
    fit = int(_CACHE_SHARE * total_memory(device)) // (tokens * cache_bytes_per_token(config, dtype))
    return max(1, min(fit, _MOST_ROWS[device.type]))


class BuiltinSampler:
    def __init__(self, blueprint: Blueprint, rows: int | None = None) -> None:
        self.blueprint, self.rows = blueprint, rows
        self.model: Any = None

    def load(self, weights: Weights) -> None:
        self.release()
        self.model = self.blueprint.build(weights)
        self.model.generation_config = GenerationConfig()  # the model's own would override our settings
        # Prepacking copies the weights, which is the very cost that LoRA is chosen to avoid.
        has_adapter = hasattr(self.model, "peft_config")
        if is_fast(self.model) and not has_adapter and can_prepack(self.blueprint.device, self.blueprint.dtype):
            prepack(self.model)

    @torch.no_grad()
    def stream(self, requests: Sequence[Request], options: Options) -> Iterator[tuple[int, list[Completion]]]:
        if not requests:
            return
        longest = max(len(request.prompt) + request.max_tokens for request in requests)
        config = self.model.config.get_text_config()
        rows = self.rows or rows_that_fit(config, self.blueprint.device, self.blueprint.dtype, longest)
        if is_fast(self.model):
            yield from in_groups(requests, Batch(self.model, requests, options, rows).run())
        else:
            yield from in_groups(requests, _generate_plainly(self.model, requests, options, rows))

    def release(self) -> None:
        if self.model is not None:
            discard(self.model)
        self.model = None

    close = release


class _ForcedDraw:
    """Makes transformers' greedy search follow our own draws."""

    def __init__(self, uniforms_BT2: Tensor, options: Options) -> None:
        self.uniforms, self.options = uniforms_BT2, options
        self.logprobs: list[Tensor] = []

    def __call__(self, _: Tensor, logits: Tensor) -> Tensor:
        scaled = logits.float() / (self.options.temperature or 1.0)
        tokens, logprobs = draw(scaled, self.uniforms[:, len(self.logprobs)], self.options)
        self.logprobs.append(logprobs)
        return torch.full_like(logits, -torch.inf).scatter_(-1, tokens[:, None], 0.0)


def _generate_plainly(
    model: Any, requests: Sequence[Request], options: Options, rows: int
) -> Iterator[tuple[int, int, Completion]]:
    for index, request in enumerate(requests):
        for start in range(0, len(request.seeds), rows):
            seeds = request.seeds[start : start + rows]
            noise = torch.stack([uniforms(seed, request.max_tokens) for seed in seeds]).to(model.device)
            drawer = _ForcedDraw(noise, options)
            prompts = torch.tensor([request.prompt] * len(seeds), device=model.device)
            output = model.generate(
                prompts,
                attention_mask=torch.ones_like(prompts),
                max_new_tokens=request.max_tokens,
                eos_token_id=list(options.end_ids) or None,
                pad_token_id=0,
                logits_processor=[drawer],
            )
            all_ids, all_logprobs = (
                output[:, len(request.prompt) :].tolist(),
                torch.stack(drawer.logprobs, 1).tolist(),
            )
            for seed, ids, logprobs in zip(seeds, all_ids, all_logprobs, strict=True):
                length = next((at + 1 for at, token in enumerate(ids) if token in options.end_ids), len(ids))
                yield (
                    index,
                    seed,
                    Completion(ids[:length], logprobs[:length], ids[length - 1] in options.end_ids),
                )
