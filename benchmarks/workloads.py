"""The benchmarks' models, prompts, rewards and tools. Every arm gets the same prompts, in the same order."""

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

_END_OF_TURN = 2  # This is SmolLM2's end token.


@dataclass(frozen=True)
class Workload:
    """A training job, described so that both aapo and TRL can run it."""

    model: str
    dataset: str
    prompts: int  # This is the number of prompts in a step.
    group: int  # This is the number of completions for each prompt.
    tokens: int  # This limits the length of a completion.
    temperature: float = 1.0
    learning_rate: float = 0.0  # At 0, the optimiser still runs, but all arms keep sampling from the same model.
    seed: int = 42
    held_out: str | None = None
    tool: str | None = None  # This names a function in this file.
    calls: int = 0  # Tool calls are answered in at most this many turns.
    is_agent: bool = False  # An agent offers the tool and runs its calls, in place of aapo's own loop.


def dense_reward(completion_ids: list[list[int]], **_: object) -> list[float]:
    """Return a hash of each completion as its reward, so that the rewards differ and every sample has a gradient."""
    return [zlib.crc32(str(ids).encode()) / 2**32 for ids in completion_ids]


def exact_match_reward(
    completions: list[Any], completion_ids: list[list[int]], answer: list[str], **_: object
) -> list[float]:
    """Reward a completion if its last number is the answer and it ended its turn. Both aapo and TRL can call this."""
    rewards = []
    for messages, ids, gold in zip(completions, completion_ids, answer, strict=True):
        numbers = re.findall(r"\d+", messages[-1]["content"])
        rewards.append(float(numbers[-1:] == [gold] and ids[-1] == _END_OF_TURN))
    return rewards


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


async def tool_loop(client: Any, schema: dict[str, Any], calls: int, **row: Any) -> None:
    """An agent that does what `tools=[multiply]` does."""
    messages = to_messages(row)
    for _ in range(calls + 1):
        reply = await client.chat.completions.create(model="policy", messages=messages, tools=[schema])
        messages.append(message := reply.choices[0].message)
        if not message.tool_calls:
            return
        for call in message.tool_calls:
            try:
                result = multiply(**json.loads(call.function.arguments))
            except (TypeError, ValueError) as error:
                result = {"error": str(error)}
            messages.append({"role": "tool", "tool_call_id": call.id, "content": str(result)})


def real_data_folder() -> Path:
    """Return the folder that AAPO_TEST_DATA names, or exit if it is not set."""
    if not os.environ.get("AAPO_TEST_DATA"):
        sys.exit("Set AAPO_TEST_DATA to the folder of real data.")
    return Path(os.environ["AAPO_TEST_DATA"])


def load_gsm8k(count: int) -> list[dict[str, str]]:
    """Return the first `count` rows of GSM8K's training set, from AAPO_TEST_DATA or else from the hub."""
    has_local_copy = bool(os.environ.get("AAPO_TEST_DATA"))
    source = str(real_data_folder() / "gsm8k/train.jsonl") if has_local_copy else "openai/gsm8k"
    try:
        return [row for number, row in read_source(Location(source), ()) if number <= count]
    except AapoError as error:
        sys.exit(f"{error}\nFor a local copy, set AAPO_TEST_DATA to a folder that holds gsm8k/train.jsonl.")


def write_problems(path: Path, rows: list[dict[str, str]]) -> str:
    """Write the questions and their final answers as JSONL, without GSM8K's worked solutions, and return the path."""
    golds = [{"question": row["question"], "answer": row["answer"].rpartition("#### ")[2]} for row in rows]
    return write_rows(path, golds)


def write_rows(path: Path, rows: list[dict[str, Any]]) -> str:
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return str(path)


def read_rows(path: str) -> list[dict[str, Any]]:
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def to_messages(row: dict[str, Any]) -> list[dict[str, Any]]:
    """Return a row's prompt as chat messages."""
    return row.get("prompt") or [{"role": "user", "content": row["question"]}]


def save_random_model(folder: Path, tokenizer_from: str, vocabulary: int, hidden: int, layers: int) -> str:
    """Save a Llama with random weights and another model's tokenizer, and return its folder."""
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


def save_hybrid_model(folder: Path) -> str:
    """Save a small random Qwen3.5, and return its folder.

    It has three recurrent layers and one attention layer, and its tokenizer has one token for each byte.
    """
    import torch
    from tokenizers import Tokenizer, decoders, models, pre_tokenizers
    from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

    special = ["<|endoftext|>", "<|im_start|>", "<|im_end|>"]
    symbols = [*special, *sorted(pre_tokenizers.ByteLevel.alphabet())]
    backend = Tokenizer(models.BPE({symbol: index for index, symbol in enumerate(symbols)}, []))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    backend.decoder = decoders.ByteLevel()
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
        linear_key_head_dim=64,
        linear_value_head_dim=64,
        linear_num_key_heads=4,
        linear_num_value_heads=4,
        layer_types=[*["linear_attention"] * 3, "full_attention"],
        rope_parameters={**rope, "mrope_interleaved": True},
    )
    torch.manual_seed(0)
    AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    return str(folder)


def make_workload(name: str, scratch: Path) -> Workload:
    """Return the workload named main, brief, short-answer, long-prompt or paper-length, with its files in `scratch`."""
    from aapo.models.loading.locate import SMOLLM2, locate_model

    model, path = str(locate_model(SMOLLM2)), scratch / f"{name}.jsonl"
    if name == "short-answer":
        return Workload(model, write_problems(path, arithmetic.problems("arithmetic")), 8, 8, 16)
    rows = load_gsm8k(200)
    if name == "long-prompt":
        examples = "".join(f"{row['question']}\n{row['answer']}\n\n" for row in rows[-4:])
        rows = [{**row, "question": f"{examples}{row['question']}"} for row in rows]
        return Workload(model, write_problems(path, rows), 1, 8, 32)
    if name == "paper-length":
        small_model = save_random_model(scratch / name, model, vocabulary=151_936, hidden=64, layers=2)
        return Workload(small_model, write_problems(path, rows), 1, 6, 3584)
    return Workload(model, write_problems(path, rows), 4, 8, {"main": 256, "brief": 48}[name])


def learning_workload(model: str, scratch: Path, seed: int) -> Workload:
    """Return the quickstart's task, shuffled by the seed, with a learning rate that learns it within a few steps."""
    system = {"role": "system", "content": "Reply with the number only."}

    def chat_rows(name: str) -> list[dict[str, Any]]:
        rows = arithmetic.problems(name)
        return [{"prompt": [system, *to_messages(row)], "answer": row["answer"]} for row in rows]

    training = chat_rows("arithmetic")
    random.Random(seed).shuffle(training)
    dataset = write_rows(scratch / f"sums-{seed}.jsonl", training)
    held_out = write_rows(scratch / "held-out.jsonl", chat_rows("arithmetic-test"))
    return Workload(model, dataset, 8, 8, 12, temperature=0.8, learning_rate=2e-5, seed=seed, held_out=held_out)


def calculator_workload(model: str, scratch: Path) -> Workload:
    """Return the calculator example's task, with a second worked call so that most rollouts make a call from step 1.

    TRL needs a chat template that has tools, and Qwen2.5's fits this model's tokens.
    """
    import trl

    folder = shutil.copytree(model, scratch / "calculator")
    shutil.copy(Path(trl.__file__).parent / "chat_templates/qwen2_5.jinja", folder / "chat_template.jinja")
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/calculator.py"))
    worked = example["worked"](906, 241)
    rows = [{"prompt": worked + row["prompt"], "answer": str(row["answer"])} for row in example["PROBLEMS"]]
    return Workload(str(folder), write_rows(scratch / "products.jsonl", rows), 2, 8, 96, tool="multiply", calls=1)


def tool_calling_workload(model: str, scratch: Path) -> Workload:
    """Return a task for a random model that ends every turn with one tool call, after a varying number of words."""
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(model)
    tokenizer.add_tokens(['<tool_call>{"name": "multiply", "arguments": {"a": 6, "b": 7}}</tool_call>'])
    call_id = len(tokenizer) - 1
    word_ids = tokenizer(" one two three four five six seven eight nine")["input_ids"]
    folder = save_random_model(scratch / "caller", model, len(tokenizer), hidden=256, layers=4)
    caller = AutoModelForCausalLM.from_pretrained(folder)
    caller.config.tie_word_embeddings = False
    caller.lm_head.weight = torch.nn.Parameter(torch.zeros_like(caller.lm_head.weight))
    # Feature 0 is large after an ordinary token, and favours the words and the call.
    # Feature 1 is large after the call, and favours the end of the turn.
    with torch.no_grad():
        embeddings = caller.get_input_embeddings().weight
        embeddings[:, 0] = 100
        embeddings[call_id, :2] = torch.tensor([0, 100])
        caller.lm_head.weight[[call_id, *word_ids], 0] = 3
        caller.lm_head.weight[_END_OF_TURN, 1] = 3
    caller.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    rows = write_problems(scratch / "calls.jsonl", arithmetic.problems("arithmetic"))
    return Workload(folder, rows, 8, 8, 512, tool="multiply", calls=3)
