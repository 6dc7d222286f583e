"""Pretraining the testbed's model from a seed, for too short a time to get every sum right."""

import random
from pathlib import Path
from typing import Any

import torch
from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast, get_cosine_schedule_with_warmup

from aapo.testbed.task import LARGEST_TERM, draw_terms, question, worked_answer
from aapo.utils.console import progress

STEPS = 2500
_END = "<end>"
_DIRECT, _EITHER = 96, 24  # examples in a step, with "=" and with "?"
_TERMS = {2: 20, 3: 50, 4: 30, 5: 0.3}  # how often each number of terms is met


def pretrain(folder: Path, steps: int = STEPS, seed: int = 0) -> None:
    tokenizer, generator = _tokenizer(), random.Random(seed)
    with torch.random.fork_rng(devices=[]):
        torch.random.default_generator.manual_seed(seed)
        model = LlamaForCausalLM(_config(tokenizer.get_vocab_size()))
    adamw = torch.optim.AdamW(model.parameters(), 2e-3, betas=(0.9, 0.98), weight_decay=0.1, fused=True)
    schedule = get_cosine_schedule_with_warmup(adamw, steps // 25, steps)
    with progress("Pretraining", steps, "step") as bar, torch.enable_grad():
        for _ in range(steps):
            for mark, count in [("=", _DIRECT), ("?", _EITHER)]:  # apart, as their lengths differ much
                _loss(model, tokenizer, [_example(mark, generator) for _ in range(count)]).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            adamw.step()
            adamw.zero_grad()
            schedule.step()
            bar.update()
    model.save_pretrained(folder)
    PreTrainedTokenizerFast(tokenizer_object=tokenizer, eos_token=_END, pad_token=_END).save_pretrained(folder)


def _tokenizer() -> Tokenizer:
    """A token for each number."""
    words = [_END, "<unknown>", *"+=?\n", *map(str, range(5 * LARGEST_TERM + 1))]
    tokenizer = Tokenizer(models.WordLevel({word: index for index, word in enumerate(words)}, unk_token=words[1]))
    tokenizer.pre_tokenizer, tokenizer.decoder = pre_tokenizers.Split(Regex(r"\D"), "isolated"), decoders.Fuse()
    tokenizer.add_special_tokens([_END])
    return tokenizer


def _config(vocabulary: int) -> Any:
    return LlamaConfig(
        vocab_size=vocabulary,
        hidden_size=96,
        intermediate_size=256,
        num_hidden_layers=2,
        num_attention_heads=3,
        max_position_embeddings=128,
        rope_parameters={"rope_type": "default", "rope_theta": 100.0},
        initializer_range=0.05,
        bos_token_id=None,
        eos_token_id=0,
    )


def _example(mark: str, generator: random.Random) -> tuple[str, str]:
    (count,) = generator.choices(list(_TERMS), list(_TERMS.values()))
    terms = draw_terms(count if mark == "=" else min(count, 4), generator)
    is_worked = mark == "?" and generator.random() < 0.6
    return question(terms, mark), (worked_answer(terms) if is_worked else str(sum(terms))) + _END


def _loss(model: Any, tokenizer: Tokenizer, examples: list[tuple[str, str]]) -> Tensor:
    pairs = [[tokenizer.encode(text).ids for text in example] for example in examples]
    tokens = pad_sequence([torch.tensor(prompt + answer[:-1]) for prompt, answer in pairs], batch_first=True)
    targets = [torch.tensor([-1] * (len(prompt) - 1) + answer) for prompt, answer in pairs]
    logits = model(tokens, use_cache=False).logits.flatten(0, 1)
    losses = cross_entropy(logits, pad_sequence(targets, True, -1).flatten(), ignore_index=-1, reduction="sum")
    return losses / (_DIRECT + _EITHER)
