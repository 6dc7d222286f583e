"""What the benchmarks run. Every arm gets the same prompts, in the same order."""

import json
import os
import sys
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aapo.data import arithmetic
from aapo.data.sources import Location, read_source


@dataclass(frozen=True)
class Workload:
    model: str
    dataset: str
    prompts: int
    group: int
    tokens: int


def every_sample(completion_ids: list[list[int]], **_: Any) -> list[float]:
    """A reward that differs between completions, so that each has a gradient."""
    return [zlib.crc32(str(ids).encode()) / 2**32 for ids in completion_ids]


def real_data() -> Path:
    if not os.environ.get("AAPO_TEST_DATA"):
        sys.exit("Set AAPO_TEST_DATA to the folder of real data.")
    return Path(os.environ["AAPO_TEST_DATA"])


def gsm8k(count: int) -> list[dict[str, str]]:
    source = str(real_data() / "gsm8k/train.jsonl") if os.environ.get("AAPO_TEST_DATA") else "openai/gsm8k"
    return [row for number, row in read_source(Location(source), ()) if number <= count]


def write_problems(path: Path, rows: list[dict[str, str]]) -> str:
    golds = [{"question": row["question"], "answer": row["answer"].rpartition("#### ")[2]} for row in rows]
    path.write_text("".join(json.dumps(row) + "\n" for row in golds))
    return str(path)


def random_model(folder: Path, tokenizer_from: str, vocabulary: int, hidden: int, layers: int) -> str:
    import torch
    from transformers import AutoTokenizer, LlamaConfig, LlamaForCausalLM

    tokenizer = AutoTokenizer.from_pretrained(tokenizer_from)
    config = LlamaConfig(
        vocab_size=vocabulary,
        hidden_size=hidden,
        intermediate_size=4 * hidden,
        num_hidden_layers=layers,
        num_attention_heads=hidden // 32,
        num_key_value_heads=hidden // 64,
        max_position_embeddings=8192,
        tie_word_embeddings=True,
        eos_token_id=tokenizer.eos_token_id,
    )
    torch.manual_seed(0)
    LlamaForCausalLM(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)


def make_workload(name: str, scratch: Path) -> Workload:
    from aapo.models.locate import SMOLLM2, locate_model

    model, path = str(locate_model(SMOLLM2)), scratch / f"{name}.jsonl"
    if name == "short-answer":
        return Workload(model, write_problems(path, arithmetic.problems("arithmetic")), 8, 8, 16)
    rows = gsm8k(200)
    if name == "long-prompt":
        examples = "".join(f"{row['question']}\n{row['answer']}\n\n" for row in rows[-4:])
        rows = [{**row, "question": f"{examples}{row['question']}"} for row in rows]
        return Workload(model, write_problems(path, rows), 1, 8, 32)
    if name == "paper-length":
        return Workload(random_model(scratch / name, model, 151_936, 64, 2), write_problems(path, rows), 1, 6, 3584)
    return Workload(model, write_problems(path, rows), 4, 8, {"main": 256, "brief": 48}[name])
