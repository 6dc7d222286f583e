"""One arm of a benchmark. `turns.Arm` starts it."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

from turns import hand_over
from workloads import Workload, chat, problems

from aapo.devices.allocator import keep_freed_memory, prefer_huge_pages


def sampling(workload: Workload, dtype: str, scratch: str, engine: str, **options: Any) -> None:
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(workload.model, padding_side="left")
    generate = {"aapo": aapo_sampler, "generate": transformers_sampler, "vllm": vllm_sampler}[engine](
        workload, dtype, tokenizer, **options
    )
    prompts = [
        tokenizer.apply_chat_template(chat(row), add_generation_prompt=True)["input_ids"]
        for row in problems(workload.dataset)
    ]
    generate(prompts[-workload.prompts :], 4)  # start-up costs are not counted
    hand_over()
    for first in range(0, len(prompts), workload.prompts):
        start = time.perf_counter()
        tokens = generate(prompts[first : first + workload.prompts], workload.tokens)
        hand_over(tokens=tokens, rate=tokens / (time.perf_counter() - start))


Generate = Callable[[list[list[int]], int], int]


def aapo_sampler(workload: Workload, dtype: str, tokenizer: Any) -> Generate:
    from aapo.config.base import ModelSettings
    from aapo.config.builders import find_model_source, sampler_config
    from aapo.sampling.factory import open_sampler
    from aapo.sampling.types import SamplingParams, SamplingRequest, sample

    settings = ModelSettings.from_dict({"model": workload.model, "dtype": dtype})
    source = find_model_source(settings)
    sampler, group = open_sampler(source, sampler_config(settings), 0), workload.group

    def generate(prompts: list[list[int]], limit: int) -> int:
        requests = [SamplingRequest(ids, range(at * group, (at + 1) * group), limit) for at, ids in enumerate(prompts)]
        groups = sample(sampler, requests, SamplingParams(1.0, 1.0, 0, source.end_ids))
        return sum(len(one.ids) for completions in groups for one in completions)

    return generate


def transformers_sampler(workload: Workload, dtype: str, tokenizer: Any, attention: str, cache: str | None) -> Generate:
    from transformers import AutoModelForCausalLM

    from aapo.devices.selection import choose_device

    model = AutoModelForCausalLM.from_pretrained(workload.model, dtype=dtype, attn_implementation=attention)
    model.to(choose_device("auto"))
    model.generation_config.cache_implementation = cache

    def generate(prompts: list[list[int]], limit: int) -> int:
        batch = tokenizer.pad({"input_ids": prompts}, return_tensors="pt").to(model.device)
        output = model.generate(
            **batch, do_sample=True, top_k=0, num_return_sequences=workload.group, max_new_tokens=limit
        )
        ends = output[:, batch["input_ids"].shape[1] :] == tokenizer.eos_token_id
        return int((ends.cumsum(1) - ends.long() == 0).sum())

    return generate


def vllm_sampler(workload: Workload, dtype: str, tokenizer: Any, reserved_cores: int) -> Generate:
    os.environ["VLLM_CPU_NUM_OF_RESERVED_CPU"] = str(reserved_cores)
    from vllm import LLM, SamplingParams

    engine = LLM(workload.model, dtype=dtype, max_model_len=2048)

    def generate(prompts: list[list[int]], limit: int) -> int:
        parameters = SamplingParams(n=workload.group, max_tokens=limit, detokenize=False)
        outputs = engine.generate([{"prompt_token_ids": ids} for ids in prompts], parameters, use_tqdm=False)
        return sum(len(one.token_ids) for output in outputs for one in output.outputs)

    return generate


if __name__ == "__main__":
    spec = json.loads(sys.argv[2])
    os.environ.update(spec.pop("environment", {}))
    # aapo tunes the allocator, and a peer's user could too. Huge pages slow generate, whose cache keeps growing.
    if not spec.pop("has_default_allocator", False):
        keep_freed_memory()
    if sys.argv[1] == "aapo" or spec.get("engine") == "aapo":
        prefer_huge_pages()
    from steppers import aapo_steps, trl_steps  # torch must find the allocator as it is now

    with tempfile.TemporaryDirectory() as folder:
        arm = {"aapo": aapo_steps, "trl": trl_steps, "sampling": sampling}[sys.argv[1]]
        arm(Workload(**spec.pop("workload")), scratch=folder, **spec)
