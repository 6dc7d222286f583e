"""Fitting a run to its device before any weights are loaded, or naming the settings that would fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import torch

from aapo.config.builders import sampler_config
from aapo.config.training import TrainSettings
from aapo.devices.profiles import PROFILES
from aapo.devices.selection import free_memory, has_fast_bfloat16, total_memory
from aapo.distributed.ranks import Ranks, local_size, world_size
from aapo.errors import AapoError
from aapo.models.loading.lora import Lora
from aapo.planning.footprint import estimate_host_memory, host_memory
from aapo.planning.memory import Hardware, Memory, MemoryModel, Sizes, count_weights, outline
from aapo.planning.plan import Plan
from aapo.policy.memory_strategy import MemoryStrategy
from aapo.policy.precision import mapped_dtype
from aapo.sampling.vllm.choice import VllmChoice, choose_vllm, cpu_cache_bytes

_GB = 1e9
_SHORTEST_COMPLETION_ADVISED = 256


@dataclass(frozen=True)
class MemoryPlan:
    """The fastest strategy that fits. If none does, it is the one that needs least."""

    strategy: MemoryStrategy
    memory: Memory
    hardware: Hardware
    vllm: VllmChoice

    @property
    def fits(self) -> bool:
        return self.memory.peak <= self.hardware.limit

    def __str__(self) -> str:
        return f"about {self.memory.peak / _GB:.1f} GB of {self.hardware.memory / _GB:.0f}, with {self.strategy}"


def measure_hardware(settings: TrainSettings, device: torch.device) -> Hardware:
    ranks = max(world_size(), settings.num_processes)
    host = host_memory() / (local_size() if world_size() > 1 else ranks)
    free = host if device.type == "cpu" else free_memory(device)
    memory = settings.device_memory_gb * _GB if settings.device_memory_gb else free
    return Hardware(device.type, memory, host, ranks, total_memory(device) if device.type == "cuda" else 0)


def fit_run(plan: Plan, hardware: Hardware) -> MemoryPlan:
    settings, model = plan.settings, plan.outline()
    fit = choose_fit(settings, model, plan.data.longest_prompt, hardware, VllmChoice(False, "use_vllm is off"))
    if not settings.use_vllm:
        return fit
    # vLLM merges an adapter a layer at a time, so it needs no copy for that.
    beside = fit.memory.state if settings.lora_r and not settings.fsdp else fit.memory.beside_sampler
    headroom = hardware.memory - hardware.limit
    vllm = choose_vllm(sampler_config(settings), plan.source, beside + headroom)
    with_vllm = choose_fit(settings, model, plan.data.longest_prompt, hardware, vllm)
    if settings.use_vllm == "auto" and fit.fits and not with_vllm.fits:
        return replace(fit, vllm=VllmChoice(False, "vLLM's share of the device does not fit beside training"))
    return with_vllm


def agree_on_memory_plan(plan: Plan, ranks: Ranks) -> MemoryPlan:
    """One choice for all ranks, made for the one that has least memory. A run that cannot fit is an error."""
    measured = ranks.gather(lambda: measure_hardware(plan.settings, plan.source.device))
    smallest = min(measured, key=lambda one: one.memory)
    hardware = replace(smallest, host_memory=min(one.host_memory for one in measured))
    fit = min(ranks.gather(lambda: fit_run(plan, hardware)), key=lambda one: one.vllm.is_used)
    ranks.fail_together(None if fit.fits else AapoError(explain_misfit(plan, fit)))
    return fit


def explain_misfit(plan: Plan, fit: MemoryPlan) -> str:
    hardware = fit.hardware
    lines = [
        f"This run does not fit. It needs about {fit.memory.peak / _GB:.1f} GB on a device, with {fit.strategy}. "
        f"The device has {hardware.memory / _GB:.1f} GB, of which {hardware.limit / _GB:.1f} can hold tensors."
    ]
    if options := list(_settings_that_fit(plan, fit)):
        lines.append("Each of these would fit:")
        lines += [f"  {_as_flags(changes)}  (about {peak / _GB:.1f} GB)" for changes, peak in options]
        if any("lora_r" in changes for changes, _ in options):
            lines.append("LoRA needs a higher learning_rate than full training does, by ten times or more.")
    else:
        lines.append("It would not fit with lora_r and load_in_4bit either. Use a smaller model or a larger device.")
    optimiser = 12 * count_weights(plan.outline())[1]
    if plan.settings.offload_optimizer == "auto" and _has_own_memory(hardware) and optimiser > hardware.host_memory:
        lines.append(
            f"The optimiser cannot be offloaded, since it takes {optimiser / _GB:.0f} GB "
            f"and the host has {hardware.host_memory / _GB:.0f} for each process."
        )
    lines.append("The estimate lets every completion reach its limit. To try anyway, raise device_memory_gb.")
    return "\n".join(lines)


def host_bytes(plan: Plan, fit: MemoryPlan) -> float:
    """The peak of the first host's own memory."""
    model, memory, ranks, sizes = plan.outline(), fit.memory, fit.hardware.ranks, plan.settings.select(Sizes)
    local = local_size() if world_size() > 1 else ranks
    if fit.hardware.device == "cpu":  # a checkpoint is written from where the tensors lie
        return local * memory.state + max(local * (memory.peak - memory.state), 4 * model.num_parameters())
    mapped = mapped_dtype(plan.source)
    beside_devices = estimate_host_memory(model, sizes, ranks, local, mapped, fit.strategy.offload_optimizer)
    return beside_devices + (memory.peak if fit.hardware.device == "mps" else 0)


def explain_host_shortage(plan: Plan, fit: MemoryPlan) -> str | None:
    """It is no error, because the peak comes when the model is written, and by then there is a checkpoint."""
    if not _has_own_memory(fit.hardware) or (needed := host_bytes(plan, fit)) <= host_memory():
        return None
    merges = plan.settings.lora_r and plan.settings.lora_merge
    return (
        f"The host may run out of memory: the run needs up to {needed / _GB:.1f} GB there, and it has "
        f"{host_memory() / _GB:.1f}. Use a larger host, or set {'lora_merge to false' if merges else 'lora_r'}."
    )


def choose_fit(
    settings: TrainSettings, model: Any, prompt_tokens: int, hardware: Hardware, vllm: VllmChoice
) -> MemoryPlan:
    vllm_bytes = _vllm_bytes(settings, model, hardware) if vllm.is_used else 0
    estimator = MemoryModel(model, settings.select(Sizes), hardware, prompt_tokens, vllm_bytes)

    def with_strategy(strategy: MemoryStrategy) -> MemoryPlan:
        strategy = replace(strategy, cache_bytes=estimator.room_for_cache(strategy))
        return MemoryPlan(strategy, estimator.estimate(strategy), hardware, vllm)

    for strategy in _strategies(settings, estimator):
        if (fit := with_strategy(strategy)).fits:
            merged = with_strategy(replace(strategy, merges_lora=True))
            return merged if merged.fits and not settings.load_in_4bit else fit
    return fit


def _strategies(settings: TrainSettings, estimator: MemoryModel) -> Iterator[MemoryStrategy]:
    """Those that the settings allow, fastest first."""
    hardware = estimator.hardware
    budgets = [settings.micro_batch_tokens or PROFILES.get(hardware.device, PROFILES["cuda"]).micro_batch_tokens]
    while budgets[-1] > estimator.longest_sequence:  # a pass holds at least one sequence
        budgets.append(max(budgets[-1] // 2, estimator.longest_sequence))

    def allowed(setting: bool | str, is_possible: bool = True) -> list[bool]:
        if isinstance(setting, bool):
            return [setting]
        return [False, True] if is_possible else [False]

    offloading = allowed(settings.offload_optimizer, can_offload(settings, hardware, estimator.trained))
    for offloads, checkpoints, budget in product(offloading, allowed(settings.gradient_checkpointing), budgets):
        yield MemoryStrategy(budget, checkpoints, offloads, merges_lora=False)


def can_offload(settings: TrainSettings, hardware: Hardware, trained_weights: int) -> bool:
    return _has_own_memory(hardware) and not settings.fsdp and 12 * trained_weights <= hardware.host_memory


def _has_own_memory(hardware: Hardware) -> bool:
    """A CPU and a Mac compute in the host's memory."""
    return hardware.device not in ("cpu", "mps")


def _vllm_bytes(settings: TrainSettings, model: Any, hardware: Hardware) -> float:
    if hardware.device == "cpu":
        return model.num_parameters() * getattr(torch, settings.dtype).itemsize + cpu_cache_bytes()
    return (settings.vllm_gpu_memory_utilization or 1) * (hardware.total_memory or hardware.memory)


def _settings_that_fit(plan: Plan, misfit: MemoryPlan) -> Iterator[tuple[dict[str, Any], float]]:
    """Changes to the settings with their estimates, leaving out any that only adds to one that already fits."""
    found: list[dict[str, Any]] = []
    for changes in _candidates(plan, misfit):
        if not changes or any(earlier.keys() <= changes.keys() for earlier in found):
            continue
        settings = plan.settings.model_copy(update=changes)
        hardware = replace(misfit.hardware, ranks=changes.get("num_processes", misfit.hardware.ranks))
        vllm = replace(misfit.vllm, is_used=misfit.vllm.is_used and "use_vllm" not in changes)
        model = outline(plan.source, Lora.of(vars(settings)))
        if (fit := choose_fit(settings, model, plan.data.longest_prompt, hardware, vllm)).fits:
            found.append(changes)
            yield changes, fit.memory.peak


def _candidates(plan: Plan, misfit: MemoryPlan) -> Iterator[dict[str, Any]]:
    """From those that change nothing that is learnt to those that change most."""
    settings, hardware = plan.settings, misfit.hardware
    free: dict[str, Any] = {"use_vllm": False} if misfit.vllm.is_used else {}
    yield free
    for name in ("gradient_checkpointing", "offload_optimizer"):
        if getattr(settings, name) is False:
            yield (free := {**free, name: "auto"})
    gpus = torch.cuda.device_count() if hardware.device == "cuda" else 1
    if max(gpus, hardware.ranks) > 1 and not (settings.load_in_4bit or settings.offload_optimizer is True):
        yield {**free, "fsdp": True, **({"num_processes": gpus} if gpus > hardware.ranks else {})}

    if settings.fsdp and hardware.ranks == 1:  # one process has nothing to shard, and fsdp rules out what would help
        yield (free := {**free, "fsdp": False})

    half: dict[str, Any] = {}
    if settings.dtype == "float32":
        is_old_gpu = plan.source.device.type == "cuda" and not has_fast_bfloat16(plan.source.device)
        half = {"dtype": "float16" if is_old_gpu else "bfloat16"}
    lora = {} if settings.lora_r else {"lora_r": 16}
    four_bit = {"load_in_4bit": True, **({"fsdp": False} if settings.fsdp else {})}
    for changes in (half, lora, half | lora, half | lora | four_bit):
        yield free | changes
    for changes in ({}, half | lora, half | lora | four_bit):
        length = settings.max_completion_length
        while (length := length // 2) >= _SHORTEST_COMPLETION_ADVISED:
            yield free | changes | {"max_completion_length": length}


def _as_flags(changes: dict[str, Any]) -> str:
    return " ".join(f"--{name.replace('_', '-')} {str(value).lower()}" for name, value in changes.items())
