"""What the benchmarks run. Every arm gets the same prompts, in the same order."""

import json
import os
import random
import re
import runpy
import shutil
import sys
import time
import zlib
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any

from aapo.data.io.sources import Location, read_source
from aapo.data.synthetic import arithmetic
from aapo.errors import AapoError

_END_OF_TURN = 2  # in SmolLM2


@dataclass(frozen=True)
class Workload:
    model: str
    dataset: str
    prompts: int
    group: int
    tokens: int
    temperature: float = 1.0
    learning_rate: float = 0.0  # the optimiser does its work, and all arms go on sampling from one model
    seed: int = 42
    held_out: str | None = None
    tool: str | None = None  # a function of this file
    calls: int = 0  # the most turns whose calls are answered


def every_sample(completion_ids: list[list[int]], **_: Any) -> list[float]:
    """A reward that differs between completions, so that each has a gradient."""
    return [zlib.crc32(str(ids).encode()) / 2**32 for ids in completion_ids]


def exact(completions: list[Any], completion_ids: list[list[int]], answer: list[str], **_: Any) -> list[float]:
    """For both trainers alike: the last number is the answer, and the model has ended its turn."""
    numbers = [re.findall(r"\d+", messages[-1]["content"]) for messages in completions]
    triples = zip(numbers, completion_ids, answer, strict=True)
    return [float(found[-1:] == [gold] and ids[-1] == _END_OF_TURN) for found, ids, gold in triples]


def multiply(a: int, b: int) -> int:
    """Multiply two numbers.

    Args:
        a: A number.
        b: Another.
    """
    return int(a) * int(b)


@wraps(multiply)
def multiply_slowly(a: int, b: int) -> int:
    time.sleep(1)
    return multiply(a, b)


def real_data() -> Path:
    if not os.environ.get("AAPO_TEST_DATA"):
        sys.exit("Set AAPO_TEST_DATA to the folder of real data.")
    return Path(os.environ["AAPO_TEST_DATA"])


def gsm8k(count: int) -> list[dict[str, str]]:
    source = str(real_data() / "gsm8k/train.jsonl") if os.environ.get("AAPO_TEST_DATA") else "openai/gsm8k"
    try:
        return [row for number, row in read_source(Location(source), ()) if number <= count]
    except AapoError as error:
        sys.exit(f"{error}\nFor a local copy, set AAPO_TEST_DATA to a folder that holds gsm8k/train.jsonl.")


def write_problems(path: Path, rows: list[dict[str, str]]) -> str:
    golds = [{"question": row["question"], "answer": row["answer"].rpartition("#### ")[2]} for row in rows]
    return write_rows(path, golds)


def write_rows(path: Path, rows: list[dict[str, Any]]) -> str:
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return str(path)


def problems(path: str) -> list[dict[str, Any]]:
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def chat(row: dict[str, Any]) -> list[dict[str, Any]]:
    return row.get("prompt") or [{"role": "user", "content": row["question"]}]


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


def hybrid_model(folder: Path) -> str:
    """Qwen3.5's layers, three recurrent to one of attention, with random weights and a token for each byte."""
    import torch
    from tokenizers import Tokenizer, decoders, models, pre_tokenizers
    from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

    special = ["<|endoftext|>", "<|im_start|>", "<|im_end|>"]
    symbols = [*special, *sorted(pre_tokenizers.ByteLevel.alphabet())]
    backend = Tokenizer(models.BPE({symbol: index for index, symbol in enumerate(symbols)}, []))
    backend.pre_tokenizer, backend.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    backend.add_special_tokens(special)
    template = "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}"
    template += "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
    ends = {"pad_token": special[0], "eos_token": special[2]}
    PreTrainedTokenizerFast(tokenizer_object=backend, chat_template=template, **ends).save_pretrained(folder)
    rope = {"rope_type": "default", "rope_theta": 1e7, "partial_rotary_factor": 0.25, "mrope_section": [2, 1, 1]}
    config = AutoConfig.for_model(
        "qwen3_5_text",
        vocab_size=272,
        pad_token_id=0,
        bos_token_id=1,
        eos_token_id=2,
        max_position_embeddings=2048,
        hidden_size=256,
        intermediate_size=768,
        num_hidden_layers=4,
        num_attention_heads=4,
        num_key_value_heads=2,
        head_dim=32,
        **{f"linear_{part}_head_dim": 64 for part in ("key", "value")},
        **{f"linear_num_{part}_heads": 4 for part in ("key", "value")},
        layer_types=[*["linear_attention"] * 3, "full_attention"],
        rope_parameters={**rope, "mrope_interleaved": True},
    )
    torch.manual_seed(0)
    AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    return str(folder)


def make_workload(name: str, scratch: Path) -> Workload:
    from aapo.models.loading.locate import SMOLLM2, locate_model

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


def learning_workload(model: str, scratch: Path, seed: int) -> Workload:
    """The quickstart, in an order of the seed's own, and at a rate that learns within a few steps."""
    system = {"role": "system", "content": "Reply with the number only."}
    training, held_out = (
        [{"prompt": [system, {"role": "user", "content": row["question"]}], "answer": row["answer"]} for row in rows]
        for rows in map(arithmetic.problems, arithmetic.SETS)
    )
    random.Random(seed).shuffle(training)
    files = write_rows(scratch / f"sums-{seed}.jsonl", training), write_rows(scratch / "held-out.jsonl", held_out)
    return Workload(model, files[0], 8, 8, 12, temperature=0.8, learning_rate=2e-5, seed=seed, held_out=files[1])


def calculator_workload(model: str, scratch: Path) -> Workload:
    """The example's problems, with a second worked call so that most rollouts make one from the first step.

    TRL needs a chat template that has tools, and Qwen2.5's fits this model's tokens.
    """
    import trl

    folder = shutil.copytree(model, scratch / "calculator")
    shutil.copy(Path(trl.__file__).parent / "chat_templates/qwen2_5.jinja", folder / "chat_template.jinja")
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/calculator.py"))
    worked = example["worked"](906, 241)
    rows = [{"prompt": worked + row["prompt"], "answer": str(row["answer"])} for row in example["PROBLEMS"]]
    return Workload(str(folder), write_rows(scratch / "products.jsonl", rows), 2, 8, 96, tool="multiply", calls=1)


def calling_workload(model: str, scratch: Path) -> Workload:
    """A random model that ends every turn with one call, after a number of words that varies from turn to turn."""
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(model)
    tokenizer.add_tokens(['<tool_call>{"name": "multiply", "arguments": {"a": 6, "b": 7}}</tool_call>'])
    call, words = len(tokenizer) - 1, tokenizer(" one two three four five six seven eight nine")["input_ids"]
    folder = random_model(scratch / "caller", model, len(tokenizer), 256, 4)
    caller = AutoModelForCausalLM.from_pretrained(folder)
    caller.config.tie_word_embeddings = False
    caller.lm_head.weight = torch.nn.Parameter(torch.zeros_like(caller.lm_head.weight))
    with torch.no_grad():  # two large features tell the output layer whether the last token was the call
        inputs, outputs = caller.get_input_embeddings().weight, caller.lm_head.weight
        inputs[:, 0], inputs[call, :2] = 100, torch.tensor([0, 100])
        outputs[[call, *words], 0] = outputs[_END_OF_TURN, 1] = 3
    caller.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    rows = write_problems(scratch / "calls.jsonl", arithmetic.problems("arithmetic"))
    return Workload(folder, rows, 8, 8, 512, tool="multiply", calls=3)
