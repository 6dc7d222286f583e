"""Pretraining the testbed's model from a seed, for too short a time to get every sum right."""

import random
from pathlib import Path

import torch
from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers
from torch import Tensor
from torch.nn.functional import cross_entropy
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast, get_cosine_schedule_with_warmup

from aapo.testbed.task import LARGEST_TERM, draw_terms, format_question, format_worked_answer
from aapo.utils.console import progress_bar

_STEPS = 2500
_EOS_TOKEN = "<end>"
_UNKNOWN_TOKEN = "<unknown>"
_IGNORE_INDEX = -1
_EXAMPLES_PER_STEP = {"=": 96, "?": 24}  # The key is how the question ends.
_TERM_COUNT_WEIGHTS = {2: 20, 3: 50, 4: 30, 5: 0.3}


def pretrain(folder: Path, steps: int = _STEPS, seed: int = 0) -> None:
    """Train a tiny Llama on sums from scratch, and save it with its tokenizer as a model folder."""
    tokenizer = _make_tokenizer()
    rng = random.Random(seed)
    with torch.random.fork_rng(devices=[]):
        torch.random.default_generator.manual_seed(seed)
        model = LlamaForCausalLM(_make_config(tokenizer.get_vocab_size()))
    optimiser = torch.optim.AdamW(model.parameters(), 2e-3, betas=(0.9, 0.98), weight_decay=0.1, fused=True)
    schedule = get_cosine_schedule_with_warmup(optimiser, steps // 25, steps)
    with progress_bar("Pretraining", steps, "step") as bar, torch.enable_grad():
        for _ in range(steps):
            # Each ending has a batch of its own, since their lengths differ much.
            for ending, count in _EXAMPLES_PER_STEP.items():
                examples = [_draw_example(ending, rng) for _ in range(count)]
                _compute_loss(model, tokenizer, examples).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimiser.step()
            optimiser.zero_grad()
            schedule.step()
            bar.update()
    model.save_pretrained(folder)
    wrapped = PreTrainedTokenizerFast(tokenizer_object=tokenizer, eos_token=_EOS_TOKEN, pad_token=_EOS_TOKEN)
    wrapped.save_pretrained(folder)


def _make_tokenizer() -> Tokenizer:
    """Return a tokenizer with one token for each number and each sign."""
    words = [_EOS_TOKEN, _UNKNOWN_TOKEN, *"+=?\n", *map(str, range(5 * LARGEST_TERM + 1))]
    tokenizer = Tokenizer(models.WordLevel({word: index for index, word in enumerate(words)}, unk_token=_UNKNOWN_TOKEN))
    tokenizer.pre_tokenizer = pre_tokenizers.Split(Regex(r"\D"), "isolated")
    tokenizer.decoder = decoders.Fuse()
    tokenizer.add_special_tokens([_EOS_TOKEN])
    return tokenizer


def _make_config(vocab_size: int) -> LlamaConfig:
    return LlamaConfig(
        vocab_size=vocab_size,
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


def _draw_example(ending: str, rng: random.Random) -> tuple[str, str]:
    """Return a random question with this ending, and its answer. After "?", most answers are worked out."""
    (count,) = rng.choices(list(_TERM_COUNT_WEIGHTS), list(_TERM_COUNT_WEIGHTS.values()))
    terms = draw_terms(count if ending == "=" else min(count, 4), rng)
    is_worked = ending == "?" and rng.random() < 0.6
    answer = format_worked_answer(terms) if is_worked else str(sum(terms))
    return format_question(terms, ending), answer + _EOS_TOKEN


def _compute_loss(model: LlamaForCausalLM, tokenizer: Tokenizer, examples: list[tuple[str, str]]) -> Tensor:
    """Return the summed cross-entropy of the answers' tokens, divided by the number of examples in a whole step."""
    pairs = [(tokenizer.encode(question).ids, tokenizer.encode(answer).ids) for question, answer in examples]
    input_ids = _pad_right([prompt + answer[:-1] for prompt, answer in pairs], 0)
    labels = _pad_right([[_IGNORE_INDEX] * (len(prompt) - 1) + answer for prompt, answer in pairs], _IGNORE_INDEX)
    logits = model(input_ids, use_cache=False).logits.flatten(0, 1)
    loss = cross_entropy(logits, labels.flatten(), ignore_index=_IGNORE_INDEX, reduction="sum")
    return loss / sum(_EXAMPLES_PER_STEP.values())


def _pad_right(rows: list[list[int]], value: int) -> Tensor:
    width = max(map(len, rows))
    return torch.tensor([row + [value] * (width - len(row)) for row in rows])
