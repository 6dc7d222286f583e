"""Print the dry run's memory estimates for the paper's four runs and for small GPUs.

The models are built from their published shapes, so nothing is downloaded.
"""

from typing import Any

import torch
from tabulate import tabulate
from transformers import AutoConfig, AutoModelForCausalLM

from aapo.config.recipes import read_recipe
from aapo.config.training import TrainSettings
from aapo.models.loading.lora import LoraSpec, add_adapter
from aapo.planning.footprint import DiskEstimate, estimate_disk, estimate_host_memory
from aapo.planning.memory import Hardware, MemoryConfig
from aapo.planning.memory_plan import MemoryPlan, choose_memory_strategy
from aapo.sampling.vllm.choice import VllmChoice

SHAPE_FIELDS = ["hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads", "num_key_value_heads"]
SHAPE_FIELDS += ["vocab_size", "tie_word_embeddings"]
# Each recipe has its number of GPUs, its model type, and its model's values for the fields above.
PAPER_RUNS = {
    "r1-distill-qwen-1.5b": (2, "qwen2", [1536, 8960, 28, 12, 2, 151936, False]),
    "qwen2.5-math-7b": (8, "qwen2", [3584, 18944, 28, 28, 4, 152064, False]),
    "llama-3.2-1b": (4, "llama", [2048, 8192, 16, 32, 8, 128256, True]),
    "llama-3.2-3b": (4, "llama", [3072, 8192, 28, 24, 8, 128256, True]),
}
# Each has a recipe, the GPU's gigabytes, and changes to the recipe's settings.
SINGLE_GPU_RUNS: list[tuple[str, int, dict[str, Any]]] = [
    ("r1-distill-qwen-1.5b", 24, {}),
    ("r1-distill-qwen-1.5b", 15, {"lora_r": 16, "dtype": "float16"}),
    ("qwen2.5-math-7b", 24, {"lora_r": 16, "fsdp": False}),
    ("qwen2.5-math-7b", 15, {"lora_r": 16, "fsdp": False, "load_in_4bit": True, "dtype": "float16"}),
]
STEPS = 250  # Any run that writes more checkpoints than it keeps needs the same disk space.


def estimate(
    name: str, gb: int, ranks: int, changes: dict[str, Any], vllm: bool = False
) -> tuple[MemoryPlan, float, DiskEstimate]:
    """Return a recipe's memory plan on GPUs of `gb` gigabytes, and the host memory and disk space that it needs."""
    settings = TrainSettings.from_dict(read_recipe(name) | changes)
    _, model_type, shape = PAPER_RUNS[name]
    config = AutoConfig.for_model(model_type, **dict(zip(SHAPE_FIELDS, shape, strict=True)))
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(config)
        if lora := LoraSpec.from_settings(vars(settings)):
            add_adapter(model, lora)
    hardware = Hardware("cuda", gb * 1e9, host_memory=float("inf"), ranks=ranks)
    plan = choose_memory_strategy(settings, model, settings.max_prompt_length, hardware, VllmChoice(vllm, ""))
    sizes = settings.select(MemoryConfig)
    host = estimate_host_memory(model, sizes, ranks, ranks, torch.bfloat16, plan.strategy.offload_optimizer)
    return plan, host, estimate_disk(model, sizes, STEPS)


rows: list[list[Any]] = []
for name, (ranks, *_) in PAPER_RUNS.items():
    plan, host, disk = estimate(name, 80, ranks, {})
    vllm_plan, _, _ = estimate(name, 80, ranks, {}, vllm=True)
    memory = plan.memory
    sizes = [
        memory.state,
        memory.sampling,
        memory.update,
        memory.peak,
        vllm_plan.memory.peak,
        host,
        disk.checkpoint,
        disk.peak,
    ]
    rows.append([f"`{name}`", ranks, *(size / 1e9 for size in sizes)])
headings = ["Recipe", "Devices", "State", "Sampling", "Update", "Peak", "Peak with vLLM", "Host", "Checkpoint", "Disk"]
print(tabulate(rows, headings, "github", floatfmt=".1f"), end="\n\n")

rows = []
for name, gb, changes in SINGLE_GPU_RUNS:
    plan, host, _ = estimate(name, gb, 1, changes)
    changed = ", ".join(f"`{setting}: {str(value).lower()}`" for setting, value in changes.items())
    rows.append([f"`{name}`", changed, gb, plan.memory.peak / 1e9, host / 1e9, str(plan.strategy)])
print(tabulate(rows, ["Recipe", "Changed", "Card", "Peak", "Host", "Chosen"], "github", floatfmt=".1f"))
