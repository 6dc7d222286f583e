"""`--dry-run`: the plan of a run, with nothing written and no weights loaded."""

from dataclasses import replace

import torch

from aapo.config.training import TrainSettings
from aapo.distributed.ranks import Ranks
from aapo.errors import AapoError
from aapo.planning.fit import MemoryPlan, explain_host_shortage, explain_misfit, fit_run, host_bytes, measure_hardware
from aapo.planning.footprint import estimate_disk, host_memory, room_on_disk
from aapo.planning.memory import Sizes
from aapo.planning.plan import Plan, as_recipe, make_plan
from aapo.planning.resuming import check_resumable
from aapo.runs.folder import FORMAT_VERSION, MARKER, RunFolder
from aapo.utils.console import pluralise
from aapo.utils.storage import check_folder

_GB = 1e9


def describe_run(settings: TrainSettings) -> str:
    # With its memory given, a GPU can be planned for on a machine that has none.
    is_imagined = settings.device == "cuda" and not torch.cuda.is_available()
    if is_imagined and not settings.device_memory_gb:
        raise AapoError("This machine has no CUDA GPU. Set device to auto, or give device_memory_gb to plan for one.")
    if is_imagined:
        dtype = "bfloat16" if settings.dtype == "auto" else settings.dtype
        settings = settings.replace(device="cpu", dtype=dtype, use_vllm=False)
    folder = RunFolder(settings.output_dir)
    check_folder(folder.path, MARKER, FORMAT_VERSION)
    is_resuming = folder.config.exists()
    plan = make_plan(settings, weights=is_resuming, show=False)
    settings = plan.settings
    if is_resuming:
        check_resumable(folder, as_recipe(settings), plan.fingerprints)
    source, problems = plan.source, plan.data.problems
    model, sizes = plan.outline(), settings.select(Sizes)
    hardware = measure_hardware(settings, source.device)
    fit = fit_run(plan, replace(hardware, device="cuda") if is_imagined else hardware)
    if is_imagined:
        fit = replace(fit, vllm=replace(fit.vllm, reason="vLLM cannot be planned for without the GPU"))
    disk = estimate_disk(model, sizes, plan.steps)
    prompts, group = settings.prompts_per_step, settings.num_generations
    rewards = ", ".join(
        f"{name} x{weight:g}" for name, weight in zip(plan.scorer.rewards, plan.scorer.weights, strict=True)
    )
    cache = plan.reference(plan.generator(Ranks())).cache
    left_out = "; ".join(plan.data.describe_left_out()) or "no rows"
    lines = {
        "Model": f"{source.name}, {model.num_parameters() / 1e6:,.1f}M weights, "
        f"{settings.dtype} on {'cuda' if is_imagined else source.device}",
        "Algorithm": f"{settings.algorithm}; rewards: {rewards}",
        "Data": f"{'about ' if plan.data.large else ''}{pluralise(plan.data.size, 'problem')} from {plan.data.origin}",
        "Columns": plan.data.describe_columns(),
        "Left out": left_out + (", of the sample that was checked" if plan.data.large else ""),
        "Batch": f"{pluralise(prompts, 'prompt')} x {group} samples = {prompts * group} completions a step, "
        f"of up to {settings.max_completion_length} tokens, on {pluralise(hardware.ranks, 'process')}",
        "Length": f"{pluralise(plan.steps, 'step')}, {plan.steps * prompts / plan.data.size:.2f} epochs",
        "Reference": f"{settings.reference_samples} samples a prompt; cache: {cache.folder if cache else None}",
        "Tools": _describe_tools(plan),
        "Sampler": _describe_sampler(settings, fit),
        "Memory": _describe_memory(fit),
        "Update": str(fit.strategy),
        "Host": f"about {host_bytes(plan, fit) / _GB:.1f} GB of host memory at worst, of {host_memory() / _GB:.0f}",
        "Disk": f"about {disk.peak / _GB:.1f} GB at most, of {room_on_disk(folder.path) / _GB:,.0f} free: "
        f"{pluralise(disk.saves, 'checkpoint')} of {disk.checkpoint / _GB:.1f}, "
        f"{min(disk.saves, settings.save_total_limit)} kept, and the trained model",
        "Run folder": f"{folder.path}{' (resumes)' * is_resuming}",
    }
    if not settings.reference_samples:
        del lines["Reference"]
    table = "\n".join(f"{name:11}{text}" for name, text in lines.items() if text)
    first = problems[0]
    text = f"{table}\n\nFirst prompt (row {first.number}):\n{plan.first_prompt()}\nGold: {first.answer}"
    trouble = explain_host_shortage(plan, fit) if fit.fits else explain_misfit(plan, fit)
    return f"{text}\n\n{trouble}" if trouble else text


def _describe_tools(plan: Plan) -> str:
    if plan.stage is None:
        return ""
    names = dict.fromkeys(tool["function"]["name"] for tools in plan.stage.toolbox.schemas.values() for tool in tools)
    notation = "described in the prompt" if plan.stage.spells_tools_out else "in the chat template's own notation"
    return f"{', '.join(names) or 'none'}; {notation}"


def _describe_sampler(settings: TrainSettings, fit: MemoryPlan) -> str:
    if not settings.lora_r or fit.vllm.is_used:
        return str(fit.vllm)
    merged = "merged into a copy of the weights" if fit.strategy.merges_lora else "not merged, to save memory"
    return f"{fit.vllm}; the adapter is {merged}"


def _describe_memory(fit: MemoryPlan) -> str:
    memory = fit.memory
    text = (
        f"about {memory.peak / _GB:.1f} GB a device at worst, of {fit.hardware.memory / _GB:.0f}: "
        f"{memory.state / _GB:.1f} for weights and optimiser, then {memory.sampling / _GB:.1f} to sample "
        f"or {memory.update / _GB:.1f} to update"
    )
    return f"{text}; vLLM's part is {memory.vllm / _GB:.1f}" if memory.vllm else text
