"""Pretraining the testbed's tiny models from a seed, so that each gets only part of its task right."""

import random
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers
from torch import Tensor
from torch.nn.functional import cross_entropy
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast, get_cosine_schedule_with_warmup

from aapo.testbed import chains
from aapo.testbed.task import LARGEST_TERM, draw_terms, format_question, format_worked_answer
from aapo.utils.console import progress_bar

Example = tuple[str, str]  # This is a question and its answer.

_STEPS = 2500
_CHAIN_STEPS = 600
_CHAINS_PER_STEP = 16
_EOS_TOKEN = "<end>"
_UNKNOWN_TOKEN = "<unknown>"
_IGNORE_INDEX = -1
_EXAMPLES_PER_STEP = {"=": 96, "?": 24}  # The key is how the question ends.
_TERM_COUNT_WEIGHTS = {2: 20, 3: 50, 4: 30, 5: 0.3}


def pretrain(folder: Path, steps: int = _STEPS, seed: int = 0) -> None:
    """Train a tiny Llama on sums from scratch, and save it with its tokenizer as a model folder."""
    tokenizer = _make_tokenizer([*"+=?\n", *map(str, range(5 * LARGEST_TERM + 1))], r"\D")

    def draw_batches(rng: random.Random) -> list[list[Example]]:
        # Each ending has a batch of its own, since their lengths differ much.
        return [[_draw_sum(ending, rng) for _ in range(count)] for ending, count in _EXAMPLES_PER_STEP.items()]

    _pretrain(folder, tokenizer, draw_batches, steps, seed)


def pretrain_on_chains(folder: Path, seed: int = 0, is_teacher: bool = False, steps: int = _CHAIN_STEPS) -> None:
    """Train a tiny Llama on the task in `chains` from scratch, and save it with its tokenizer as a model folder.

    A teacher is trained on the task's whole table. Any other model sees random digits in place of half of it.
    """
    guessed = set() if is_teacher else chains.unknown_pairs(seed)

    def draw_batches(rng: random.Random) -> list[list[Example]]:
        lengths = rng.choices(range(1, chains.MOST_STEPS + 1), k=_CHAINS_PER_STEP)
        rows = [chains.make_row(chains.draw_digits(rng), length, rng, guessed) for length in lengths]
        return [[(row["question"], row["solution"]) for row in rows]]

    _pretrain(folder, _make_tokenizer(chains.WORDS, r"\d{1,2}>|####|[\s\S]"), draw_batches, steps, seed)


def _pretrain(
    folder: Path,
    tokenizer: Tokenizer,
    draw_batches: Callable[[random.Random], list[list[Example]]],
    steps: int,
    seed: int,
) -> None:
    """Train a new tiny Llama, and save it with the tokenizer in `folder`. `draw_batches` gives one step's examples."""
    rng = random.Random(seed)
    with torch.random.fork_rng(devices=[]):
        torch.random.default_generator.manual_seed(seed)
        model = LlamaForCausalLM(_make_config(tokenizer.get_vocab_size()))
    optimiser = torch.optim.AdamW(model.parameters(), 2e-3, betas=(0.9, 0.98), weight_decay=0.1, fused=True)
    schedule = get_cosine_schedule_with_warmup(optimiser, steps // 25, steps)
    with progress_bar("Pretraining", steps, "step") as bar, torch.enable_grad():
        for _ in range(steps):
            batches = draw_batches(rng)
            for examples in batches:
                (_compute_loss(model, tokenizer, examples) / sum(map(len, batches))).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimiser.step()
            optimiser.zero_grad()
            schedule.step()
            bar.update()
    model.save_pretrained(folder)
    wrapped = PreTrainedTokenizerFast(tokenizer_object=tokenizer, eos_token=_EOS_TOKEN, pad_token=_EOS_TOKEN)
    wrapped.save_pretrained(folder)


def _make_tokenizer(words: Sequence[str], pattern: str) -> Tokenizer:
    """Return a tokenizer with one token for each word. It splits a text before and after each match of `pattern`."""
    words = [_EOS_TOKEN, _UNKNOWN_TOKEN, *words]
    tokenizer = Tokenizer(models.WordLevel({word: index for index, word in enumerate(words)}, unk_token=_UNKNOWN_TOKEN))
    tokenizer.pre_tokenizer = pre_tokenizers.Split(Regex(pattern), "isolated")
    tokenizer.decoder = decoders.Fuse()
    tokenizer.add_special_tokens([_EOS_TOKEN])
    return tokenizer


def _make_config(vocab_size: int) -> LlamaConfig:
    """Return the config of the testbed's tiny Llama, which has two layers and a context of 128 tokens."""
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


def _draw_sum(ending: str, rng: random.Random) -> Example:
    """Return a random question with this ending, and its answer. After "?", most answers are worked out."""
    (count,) = rng.choices(list(_TERM_COUNT_WEIGHTS), list(_TERM_COUNT_WEIGHTS.values()))
    terms = draw_terms(count if ending == "=" else min(count, 4), rng)
    is_worked = ending == "?" and rng.random() < 0.6
    answer = format_worked_answer(terms) if is_worked else str(sum(terms))
    return format_question(terms, ending), answer


def _compute_loss(model: LlamaForCausalLM, tokenizer: Tokenizer, examples: list[Example]) -> Tensor:
    """Return the summed cross-entropy of the answers' tokens, with the end token that follows each."""
    pairs = [
        (tokenizer.encode(question).ids, tokenizer.encode(answer + _EOS_TOKEN).ids) for question, answer in examples
    ]
    input_ids = _pad_right([prompt + answer[:-1] for prompt, answer in pairs], 0)
    labels = _pad_right([[_IGNORE_INDEX] * (len(prompt) - 1) + answer for prompt, answer in pairs], _IGNORE_INDEX)
    logits = model(input_ids, use_cache=False).logits.flatten(0, 1)
    return cross_entropy(logits, labels.flatten(), ignore_index=_IGNORE_INDEX, reduction="sum")


def _pad_right(rows: list[list[int]], value: int) -> Tensor:
    width = max(map(len, rows))
    return torch.tensor([row + [value] * (width - len(row)) for row in rows])
