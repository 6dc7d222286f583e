"""The script that `turns.Arm` starts for each arm, and the arms that only sample.

python arms.py aapo|trl|trl-sft|sampling JSON_ARGUMENTS
"""

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from turns import report_and_wait
from workloads import Workload, read_rows, to_messages

from aapo.devices.allocator import keep_freed_memory

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

# Such a function samples a group for each prompt, up to a limit of tokens, and returns how many tokens it sampled.
Generate = Callable[[list[list[int]], int], int]


def run_sampling_arm(workload: Workload, dtype: str, scratch: str, engine: str, **options: Any) -> None:
    """Sample one step's prompts in each turn with aapo, transformers or vLLM, and report the tokens per second."""
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(workload.model, padding_side="left")
    load_sampler = {"aapo": load_aapo_sampler, "generate": load_transformers_sampler, "vllm": load_vllm_sampler}[engine]
    generate = load_sampler(workload, dtype, tokenizer, **options)
    prompts = [
        tokenizer.apply_chat_template(to_messages(row), add_generation_prompt=True)["input_ids"]
        for row in read_rows(workload.dataset)
    ]
    generate(prompts[-workload.prompts :], 4)  # This warms up, so that start-up costs are not counted.
    report_and_wait()
    for first in range(0, len(prompts), workload.prompts):
        start = time.perf_counter()
        tokens = generate(prompts[first : first + workload.prompts], workload.tokens)
        report_and_wait(tokens=tokens, rate=tokens / (time.perf_counter() - start))


def load_aapo_sampler(workload: Workload, dtype: str, tokenizer: "PreTrainedTokenizerBase") -> Generate:
    from aapo.config.base import ModelSettings
    from aapo.config.builders import find_model_source, sampler_config
    from aapo.sampling.factory import open_sampler
    from aapo.sampling.types import SamplingParams, SamplingRequest, sample

    settings = ModelSettings.from_dict({"model": workload.model, "dtype": dtype})
    source = find_model_source(settings)
    sampler = open_sampler(source, sampler_config(settings), max_model_len=0)
    group = workload.group

    def generate(prompts: list[list[int]], limit: int) -> int:
        requests = [
            SamplingRequest(ids, seeds=range(index * group, (index + 1) * group), max_tokens=limit)
            for index, ids in enumerate(prompts)
        ]
        groups = sample(sampler, requests, SamplingParams(1.0, 1.0, 0, source.end_ids))
        return sum(len(completion.ids) for completions in groups for completion in completions)

    return generate


def load_transformers_sampler(
    workload: Workload, dtype: str, tokenizer: "PreTrainedTokenizerBase", attention: str, cache: str | None
) -> Generate:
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
        is_end = output[:, batch["input_ids"].shape[1] :] == tokenizer.eos_token_id
        earlier_ends = is_end.cumsum(1) - is_end.long()
        return int((earlier_ends == 0).sum())  # What follows the first end token is padding.

    return generate


def load_vllm_sampler(
    workload: Workload, dtype: str, tokenizer: "PreTrainedTokenizerBase", reserved_cores: int
) -> Generate:
    os.environ["VLLM_CPU_NUM_OF_RESERVED_CPU"] = str(reserved_cores)
    from vllm import LLM, SamplingParams

    engine = LLM(workload.model, dtype=dtype, max_model_len=2048)

    def generate(prompts: list[list[int]], limit: int) -> int:
        parameters = SamplingParams(n=workload.group, max_tokens=limit, detokenize=False)
        outputs = engine.generate([{"prompt_token_ids": ids} for ids in prompts], parameters, use_tqdm=False)
        return sum(len(completion.token_ids) for output in outputs for completion in output.outputs)

    return generate


if __name__ == "__main__":
    kind = sys.argv[1]
    spec = json.loads(sys.argv[2])
    os.environ.update(spec.pop("environment", {}))
    # aapo tunes the allocator, and a peer's user could too.
    if not spec.pop("has_default_allocator", False):
        keep_freed_memory()
    # The allocator must be set up before this imports torch.
    from training_arms import run_aapo_arm, run_trl_arm, run_trl_sft_arm

    with tempfile.TemporaryDirectory() as folder:
        arm = {"aapo": run_aapo_arm, "trl": run_trl_arm, "trl-sft": run_trl_sft_arm, "sampling": run_sampling_arm}[kind]
        arm(Workload(**spec.pop("workload")), scratch=folder, **spec)
