"""Choosing the memory savings that make a run fit its device, or naming the settings that would make it fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import torch
from transformers import PreTrainedModel

from aapo.config.builders import sampler_config
from aapo.config.training import TrainSettings
from aapo.devices.selection import free_memory, has_fast_bfloat16, total_memory
from aapo.distributed.ranks import Ranks, local_world_size, world_size
from aapo.errors import AapoError
from aapo.models.loading.lora import LoraSpec
from aapo.planning.footprint import estimate_host_memory, host_memory
from aapo.planning.memory import (
    OPTIMISER_BYTES_PER_WEIGHT,
    Hardware,
    MemoryConfig,
    MemoryEstimate,
    MemoryEstimator,
    build_meta_model,
    count_weights,
)
from aapo.planning.plan import Plan
from aapo.policy.load_dtype import mapped_dtype
from aapo.policy.memory_strategy import MemoryStrategy
from aapo.sampling.vllm.choice import VllmChoice, choose_vllm, cpu_cache_bytes

_GB = 1e9
_SHORTEST_COMPLETION_ADVISED = 256


@dataclass(frozen=True)
class MemoryPlan:
    """The fastest memory strategy that fits the hardware, or if none does, the one that needs the least memory."""

    strategy: MemoryStrategy
    memory: MemoryEstimate
    hardware: Hardware
    vllm: VllmChoice

    @property
    def fits(self) -> bool:
        """Whether the estimated peak is within the part of the device's memory that can hold tensors."""
        return self.memory.peak <= self.hardware.limit

    def __str__(self) -> str:
        return f"about {self.memory.peak / _GB:.1f} GB of {self.hardware.memory / _GB:.0f}, with {self.strategy}"


def measure_hardware(settings: TrainSettings, device: torch.device) -> Hardware:
    """Return the memory that this rank has on its device and its host. `device_memory_gb` overrides the former."""
    ranks = max(world_size(), settings.num_processes * settings.num_nodes)
    host = host_memory() / _ranks_on_host(settings)
    free = host if device.type == "cpu" else free_memory(device)
    memory = settings.device_memory_gb * _GB if settings.device_memory_gb else free
    return Hardware(device.type, memory, host, ranks, total_memory(device) if device.type == "cuda" else 0)


def _ranks_on_host(settings: TrainSettings) -> int:
    """Return how many ranks run on this host, or will once they are launched."""
    return local_world_size() if world_size() > 1 else settings.num_processes


def agree_on_memory_plan(plan: Plan, ranks: Ranks) -> MemoryPlan:
    """Return one memory plan for all ranks, made for the rank with the least memory. Raise if the run cannot fit."""
    measured = ranks.run_and_gather(lambda: measure_hardware(plan.settings, plan.source.device))
    smallest = min(measured, key=lambda hardware: hardware.memory)
    smallest = replace(smallest, host_memory=min(hardware.host_memory for hardware in measured))
    proposals = ranks.run_and_gather(lambda: plan_memory(plan, smallest))
    memory_plan = min(proposals, key=lambda proposal: proposal.vllm.is_used)  # vLLM is used only if all ranks can.
    ranks.raise_on_all(None if memory_plan.fits else AapoError(explain_device_shortage(plan, memory_plan)))
    return memory_plan


def plan_memory(plan: Plan, hardware: Hardware) -> MemoryPlan:
    """Choose the sampler and the memory strategy for this hardware. The result may not fit, so check its `fits`."""
    settings, model, prompt_tokens = plan.settings, plan.meta_model, plan.data.longest_prompt
    without_vllm = choose_memory_strategy(
        settings, model, prompt_tokens, hardware, VllmChoice(False, "use_vllm is off")
    )
    if not settings.use_vllm or settings.samples_remotely:
        return without_vllm
    if settings.max_staleness:
        return replace(without_vllm, vllm=VllmChoice(False, "vLLM cannot share a device under max_staleness"))
    # vLLM merges an adapter a layer at a time, so it needs no copy of the weights for that.
    memory = without_vllm.memory
    beside_vllm = memory.state if settings.lora_r and not settings.fsdp else memory.beside_sampler
    headroom = hardware.memory - hardware.limit
    vllm = choose_vllm(sampler_config(settings), plan.source, beside_vllm + headroom)
    with_vllm = choose_memory_strategy(settings, model, prompt_tokens, hardware, vllm)
    if settings.use_vllm == "auto" and without_vllm.fits and not with_vllm.fits:
        return replace(without_vllm, vllm=VllmChoice(False, "vLLM's share of the device does not fit beside training"))
    return with_vllm


def choose_memory_strategy(
    settings: TrainSettings, model: PreTrainedModel, prompt_tokens: int, hardware: Hardware, vllm: VllmChoice
) -> MemoryPlan:
    """Return the plan with the fastest strategy that fits, or if none does, with the one that needs the least memory.

    `vllm` says whether vLLM samples, and so takes its share of the device. `prompt_tokens` is the longest prompt's
    length.
    """
    vllm_bytes = _estimate_vllm_bytes(settings, model, hardware) if vllm.is_used else 0
    estimator = MemoryEstimator(model, settings.select(MemoryConfig), hardware, prompt_tokens, vllm_bytes)

    def plan_with(strategy: MemoryStrategy) -> MemoryPlan:
        strategy = replace(strategy, cache_bytes=estimator.room_for_cache(strategy))
        return MemoryPlan(strategy, estimator.estimate(strategy), hardware, vllm)

    for strategy in _allowed_strategies(settings, estimator):
        memory_plan = plan_with(strategy)
        if memory_plan.fits:
            merged = plan_with(replace(strategy, merges_lora=True))
            return merged if merged.fits and not settings.load_in_4bit else memory_plan
    return memory_plan


def _allowed_strategies(settings: TrainSettings, estimator: MemoryEstimator) -> Iterator[MemoryStrategy]:
    """Yield the strategies that the settings allow, fastest first."""
    hardware = estimator.hardware
    budgets = [settings.micro_batch_tokens or hardware.profile.micro_batch_tokens]
    while budgets[-1] > estimator.longest_sequence:  # A micro-batch holds at least one sequence.
        budgets.append(max(budgets[-1] // 2, estimator.longest_sequence))
    offloading = _values_to_try(settings.offload_optimizer, can_offload(settings, hardware, estimator.trained_weights))
    checkpointing = _values_to_try(settings.gradient_checkpointing)
    for offloads, checkpoints, budget in product(offloading, checkpointing, budgets):
        yield MemoryStrategy(budget, checkpoints, offloads, merges_lora=False)


def _values_to_try(setting: bool | str, is_possible: bool = True) -> list[bool]:
    """Return the values of an on/off setting to try, in order: the user's own, or for "auto", False and then True.

    For "auto", True is left out unless `is_possible`.
    """
    if isinstance(setting, bool):
        return [setting]
    return [False, True] if is_possible else [False]


def can_offload(settings: TrainSettings, hardware: Hardware, trained_weights: int) -> bool:
    """Return whether the optimiser's state can be moved from the device to host memory."""
    optimiser = OPTIMISER_BYTES_PER_WEIGHT * trained_weights
    return hardware.has_own_memory and not settings.fsdp and optimiser <= hardware.host_memory


def _estimate_vllm_bytes(settings: TrainSettings, model: PreTrainedModel, hardware: Hardware) -> float:
    """Return the memory that vLLM takes: its share of a GPU, or on a CPU its own weights and KV cache."""
    if hardware.device == "cpu":
        return model.num_parameters() * getattr(torch, settings.dtype).itemsize + cpu_cache_bytes()
    return (settings.vllm_gpu_memory_utilization or 1) * (hardware.total_memory or hardware.memory)


def estimate_host_peak(plan: Plan, memory_plan: MemoryPlan) -> float:
    """Estimate the peak use of the first host's memory, in bytes."""
    model, memory, hardware = plan.meta_model, memory_plan.memory, memory_plan.hardware
    local_ranks = _ranks_on_host(plan.settings)
    if hardware.device == "cpu":  # The tensors are on the host already, so a checkpoint needs no copy of them.
        return local_ranks * memory.state + max(local_ranks * (memory.peak - memory.state), 4 * model.num_parameters())
    sizes, is_offloaded = plan.settings.select(MemoryConfig), memory_plan.strategy.offload_optimizer
    peak = estimate_host_memory(model, sizes, hardware.ranks, local_ranks, mapped_dtype(plan.source), is_offloaded)
    return peak + (memory.peak if hardware.device == "mps" else 0)


def explain_host_shortage(plan: Plan, memory_plan: MemoryPlan) -> str | None:
    """Return a warning if the host's memory may run out. Return None if it suffices, or if the device shares it.

    It is not an error, because the peak comes when the model is exported, and by then there is a checkpoint.
    """
    if not memory_plan.hardware.has_own_memory:
        return None
    needed = estimate_host_peak(plan, memory_plan)
    if needed <= host_memory():
        return None
    merges = plan.settings.lora_r and plan.settings.lora_merge
    return (
        f"The host may run out of memory: the run needs up to {needed / _GB:.1f} GB there, and it has "
        f"{host_memory() / _GB:.1f}. Use a larger host, or set {'lora_merge to false' if merges else 'lora_r'}."
    )


def explain_device_shortage(plan: Plan, memory_plan: MemoryPlan) -> str:
    """Return the message for a run that does not fit its device, with the flags that would make it fit."""
    hardware, needed = memory_plan.hardware, memory_plan.memory.peak
    lines = [
        f"This run does not fit. It needs about {needed / _GB:.1f} GB on a device, with {memory_plan.strategy}. "
        f"The device has {hardware.memory / _GB:.1f} GB, of which {hardware.limit / _GB:.1f} can hold tensors."
    ]
    if fitting := _find_changes_that_fit(plan, memory_plan):
        lines.append("Each of these would fit:")
        lines += [f"  {_as_flags(changes)}  (about {peak / _GB:.1f} GB)" for changes, peak in fitting]
        if any("lora_r" in changes for changes, _ in fitting):
            lines.append("LoRA needs a higher learning_rate than full training does, by ten times or more.")
    else:
        lines.append("It would not fit with lora_r and load_in_4bit either. Use a smaller model or a larger device.")
    _, trained_weights = count_weights(plan.meta_model)
    optimiser = OPTIMISER_BYTES_PER_WEIGHT * trained_weights
    if plan.settings.offload_optimizer == "auto" and hardware.has_own_memory and optimiser > hardware.host_memory:
        lines.append(
            f"The optimiser cannot be offloaded, since it takes {optimiser / _GB:.0f} GB "
            f"and the host has {hardware.host_memory / _GB:.0f} for each process."
        )
    lines.append("The estimate lets every completion reach its limit. To try anyway, raise device_memory_gb.")
    return "\n".join(lines)


def _find_changes_that_fit(plan: Plan, too_large: MemoryPlan) -> list[tuple[dict[str, Any], float]]:
    """Return the changes of settings that would make the run fit, each with the peak memory that it leads to.

    A change is left out if it touches all the settings of one that is already in the list.
    """
    fitting: list[tuple[dict[str, Any], float]] = []
    models_by_lora_r = {plan.settings.lora_r: plan.meta_model}
    for changes in _candidate_changes(plan, too_large):
        if not changes or any(earlier.keys() <= changes.keys() for earlier, _ in fitting):
            continue
        settings = plan.settings.replace(**changes)
        hardware = replace(too_large.hardware, ranks=changes.get("num_processes", too_large.hardware.ranks))
        vllm = replace(too_large.vllm, is_used=too_large.vllm.is_used and "use_vllm" not in changes)
        if settings.lora_r not in models_by_lora_r:
            models_by_lora_r[settings.lora_r] = build_meta_model(plan.source, LoraSpec.from_settings(vars(settings)))
        memory_plan = choose_memory_strategy(
            settings, models_by_lora_r[settings.lora_r], plan.data.longest_prompt, hardware, vllm
        )
        if memory_plan.fits:
            fitting.append((changes, memory_plan.memory.peak))
    return fitting


def _candidate_changes(plan: Plan, too_large: MemoryPlan) -> Iterator[dict[str, Any]]:
    """Yield sets of changed settings that save memory, starting with those that change least what is learnt."""
    settings, hardware = plan.settings, too_large.hardware
    harmless: dict[str, Any] = {"use_vllm": False} if too_large.vllm.is_used else {}
    yield harmless
    for name in ("gradient_checkpointing", "offload_optimizer"):
        if getattr(settings, name) is False:
            harmless = harmless | {name: "auto"}
            yield harmless
    gpus = torch.cuda.device_count() if hardware.device == "cuda" else 1
    if max(gpus, hardware.ranks) > 1 and not (settings.load_in_4bit or settings.offload_optimizer is True):
        more_processes = {"num_processes": gpus} if gpus > hardware.ranks else {}
        yield harmless | {"fsdp": True} | more_processes
    if settings.fsdp and hardware.ranks == 1:  # One process has nothing to shard, and fsdp rules out what would help.
        harmless = harmless | {"fsdp": False}
        yield harmless

    half: dict[str, Any] = {}
    if settings.dtype == "float32":
        is_old_gpu = plan.source.device.type == "cuda" and not has_fast_bfloat16(plan.source.device)
        half = {"dtype": "float16" if is_old_gpu else "bfloat16"}
    lora = {} if settings.lora_r else {"lora_r": 16}
    four_bit = {"load_in_4bit": True, "fsdp": False} if settings.fsdp else {"load_in_4bit": True}
    for changes in (half, lora, half | lora, half | lora | four_bit):
        yield harmless | changes
    for changes in ({}, half | lora, half | lora | four_bit):
        length = settings.max_completion_length // 2
        while length >= _SHORTEST_COMPLETION_ADVISED:
            yield harmless | changes | {"max_completion_length": length}
            length //= 2


def _as_flags(changes: dict[str, Any]) -> str:
    """Write settings as command-line flags. {"lora_r": 16} gives "--lora-r 16"."""
    return " ".join(f"--{name.replace('_', '-')} {str(value).lower()}" for name, value in changes.items())
