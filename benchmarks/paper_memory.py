"""The memory formula for the paper's four runs, from the models' published shapes. Needs no hub."""

import torch
from tabulate import tabulate
from transformers import AutoConfig, AutoModelForCausalLM

from aapo.config.recipes import read_recipe
from aapo.config.training import TrainSettings
from aapo.training.memory import estimate_memory

FIELDS = ["hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads", "num_key_value_heads"]
FIELDS += ["vocab_size", "tie_word_embeddings"]
RUNS = {
    "r1-distill-qwen-1.5b": (2, "qwen2", [1536, 8960, 28, 12, 2, 151936, False]),
    "qwen2.5-math-7b": (8, "qwen2", [3584, 18944, 28, 28, 4, 152064, False]),
    "llama-3.2-1b": (4, "llama", [2048, 8192, 16, 32, 8, 128256, True]),
    "llama-3.2-3b": (4, "llama", [3072, 8192, 28, 24, 8, 128256, True]),
}

rows = []
for name, (ranks, kind, shape) in RUNS.items():
    settings = TrainSettings.checked(read_recipe(name))
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(AutoConfig.for_model(kind, **dict(zip(FIELDS, shape, strict=True))))
    memory = estimate_memory(model, settings, "cuda", ranks, 512, settings.max_prompt_length)
    sizes = [memory.state, memory.sampling, memory.update, memory.peak]
    rows.append([name, model.num_parameters() / 1e9, ranks, *(size / 1e9 for size in sizes)])
print(
    tabulate(
        rows, ["Recipe", "Weights (B)", "GPUs", "State", "Sampling", "Update", "Peak (GB)"], "github", floatfmt=".1f"
    )
)
