"""Estimate how to split 8 and 64 GPUs between trainers and vLLM samplers. Nothing is measured.

Memory comes from the dry run's formulas. Time comes from the card's limits and the assumptions below.
"""

from dataclasses import dataclass

import torch
from tabulate import tabulate
from transformers import AutoConfig, AutoModelForCausalLM

from aapo.config.training import TrainSettings
from aapo.models.loading.lora import LoraSpec, add_adapter
from aapo.planning.memory import Hardware, count_weights
from aapo.planning.memory_plan import choose_memory_strategy
from aapo.sampling.native.budget import cache_bytes_per_token
from aapo.sampling.vllm.choice import VllmChoice

SHAPE_FIELDS = ["hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads", "num_key_value_heads"]
MODELS = {"7B": [3584, 18944, 28, 28, 4], "32B": [5120, 27648, 64, 40, 8]}
CARDS = {"H100": (80e9, 3.35e12), "H200": (141e9, 4.8e12)}  # Each has its memory, and that memory's bytes a second.
FLOPS, SHARE_OF_BANDWIDTH = 0.4 * 989e12, 0.6
FOLDER_BYTES_A_SECOND, PCIE_BYTES_A_SECOND = 2e9, 20e9
PROMPT, MEAN_COMPLETION, LONGEST_COMPLETION, GROUP, PROMPTS_PER_GPU = 512, 1024, 3072, 8, 16


@dataclass(frozen=True)
class Split:
    trainers: int
    samplers: int
    devices_per_sampler: int
    update_seconds: float
    sampling_seconds: float
    trainer_bytes: float


def estimate_split(
    model: torch.nn.Module, card: str, gpus: int, trainers: int, devices: int, lora_r: int
) -> Split | None:
    """Return the times of a split, or None if the trainers or the samplers do not fit."""
    card_bytes, bandwidth = CARDS[card]
    weights, prompts, samplers = model.num_parameters(), PROMPTS_PER_GPU * gpus, (gpus - trainers) // devices
    batch = {"prompts_per_step": prompts, "num_generations": GROUP, "max_completion_length": LONGEST_COMPLETION}
    cluster = {"num_samplers": samplers, "max_staleness": 1, "fsdp": not lora_r, "lora_r": lora_r}
    settings = TrainSettings.from_dict({"model": "m", "dataset": "d", "dtype": "bfloat16", **batch, **cluster})
    hardware = Hardware("cuda", card_bytes, host_memory=0, ranks=trainers)
    plan = choose_memory_strategy(settings, model, PROMPT, hardware, VllmChoice(False, ""))
    per_token = cache_bytes_per_token(model.config, torch.bfloat16)
    room = (0.9 * devices * card_bytes - 2 * weights) / per_token
    if not plan.fits or room < PROMPT + LONGEST_COMPLETION:
        return None

    tokens = prompts * (PROMPT + GROUP * MEAN_COMPLETION)
    flops_per_weight = (4 if lora_r else 6) + (2 if plan.strategy.gradient_checkpointing else 0)
    # Each decoding step reads the weights once, and each sequence's cache. The longest answer sets the fewest steps.
    sequences, context = prompts * GROUP / samplers, PROMPT + MEAN_COMPLETION / 2
    steps = max(LONGEST_COMPLETION, sequences * MEAN_COMPLETION * context / room)
    bytes_read = steps * 2 * weights + sequences * MEAN_COMPLETION * context * per_token
    sampling = bytes_read / (devices * SHARE_OF_BANDWIDTH * bandwidth) + 2 * weights * tokens / (
        samplers * devices * FLOPS
    )
    update = flops_per_weight * weights * tokens / (trainers * FLOPS)
    return Split(trainers, samplers, devices, update, sampling, plan.memory.peak)


def best_split(name: str, card: str, gpus: int, lora_r: int) -> list[object] | None:
    config = AutoConfig.for_model("qwen2", vocab_size=152064, **dict(zip(SHAPE_FIELDS, MODELS[name], strict=True)))
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(config)
        if lora_r:
            add_adapter(
                model,
                LoraSpec.from_settings(vars(TrainSettings.from_dict({"model": "m", "dataset": "d", "lora_r": lora_r}))),
            )
    unit = max(1, gpus // 8)  # On 64 GPUs, each host has either trainers or samplers.
    layouts = [(n, devices) for n in range(unit, gpus, unit) for devices in (1, 2, 4) if (gpus - n) % devices == 0]
    splits = [split for layout in layouts if (split := estimate_split(model, card, gpus, *layout, lora_r))]
    if not splits:
        return None
    best = min(splits, key=lambda split: max(split.update_seconds, split.sampling_seconds))
    sent = 2 * count_weights(model)[1]
    return [
        name + (", LoRA" if lora_r else ""),
        f"{gpus} {card}",
        best.trainers,
        f"{best.samplers} x {best.devices_per_sampler}",
        *(best.trainer_bytes / 1e9, best.update_seconds, best.sampling_seconds),
        f"{sent / 1e9:.1f}",
        f"{sent / PCIE_BYTES_A_SECOND + 2 * sent / FOLDER_BYTES_A_SECOND:.1f}",
        "" if lora_r else f"{(1 + best.samplers) * sent / PCIE_BYTES_A_SECOND:.1f}",
    ]


if __name__ == "__main__":
    rows = []
    for size in MODELS:
        for count in (8, 64):
            for rank in (0, 16):  # Each row takes the smallest card that it fits on.
                rows.append(next(filter(None, (best_split(size, card, count, rank) for card in CARDS))))
    headings = ["Model", "GPUs", "Trainers", "Samplers x GPUs", "Trainer's peak (GB)", "Update (s)", "Sampling (s)"]
    print(
        tabulate(
            rows,
            [*headings, "Weights (GB)", "Sync by folder (s)", "By NCCL (s)"],
            "github",
            floatfmt=".0f",
            disable_numparse=[7, 8, 9],
        )
    )
