"""`--dry-run`: the plan of a run, with nothing written and no weights loaded."""

from typing import Any

from aapo.config.training import TrainSettings
from aapo.console import counted
from aapo.distributed.ranks import Ranks, local_size, world_size
from aapo.models.device import total_memory
from aapo.planning.footprint import estimate_disk, estimate_host_memory, host_memory, room_on_disk
from aapo.planning.memory import Memory, Sizes, estimate_memory
from aapo.planning.plan import Plan, as_recipe, make_plan
from aapo.planning.resuming import check_resumable
from aapo.policy.precision import mapped_dtype
from aapo.runs.folder import FORMAT_VERSION, MARKER, RunFolder
from aapo.sampling.budget import rows_that_fit
from aapo.sampling.vllm_choice import cpu_cache_bytes
from aapo.storage import check_folder

_GB = 1e9


def describe_run(settings: TrainSettings) -> str:
    folder = RunFolder(settings.output_dir)
    check_folder(folder.path, MARKER, FORMAT_VERSION)
    is_resuming = folder.config.exists()
    plan = make_plan(settings, weights=is_resuming, show=False)
    if is_resuming:
        check_resumable(folder, as_recipe(settings), plan.fingerprints())
    source, problems = plan.source, plan.data.problems
    model, sizes = plan.outline(), settings.cut(Sizes)
    ranks = max(world_size(), settings.num_processes)
    rows = rows_that_fit(source.text_config, source.device, source.dtype, plan.longest_sequence)
    rows = min(rows, settings.sampling_batch_size or rows)
    choice = plan.vllm_choice(ranks)
    vllm = _vllm_bytes(plan, model) if choice.is_used else 0
    memory = estimate_memory(model, sizes, source.device.type, ranks, rows, plan.data.longest_prompt, vllm)
    disk = estimate_disk(model, sizes, plan.steps)
    prompts, group = settings.prompts_per_step, settings.num_generations
    rewards = ", ".join(
        f"{name} x{weight:g}" for name, weight in zip(plan.scorer.rewards, plan.scorer.weights, strict=True)
    )
    cache = plan.reference(plan.roller(Ranks())).cache
    lines = {
        "Model": f"{source.name}, {model.num_parameters() / 1e6:,.1f}M weights, {settings.dtype} on {source.device}",
        "Algorithm": f"{settings.algorithm}; rewards: {rewards}",
        "Data": f"{counted(len(problems), 'problem')} from {plan.data.origin}",
        "Columns": plan.data.describe_columns(),
        "Left out": "; ".join(plan.data.describe_left_out()) or "no rows",
        "Batch": f"{counted(prompts, 'prompt')} x {group} samples = {prompts * group} completions a step, "
        f"of up to {settings.max_completion_length} tokens, on {counted(ranks, 'process')}",
        "Length": f"{counted(plan.steps, 'step')}, {plan.steps * prompts / len(problems):.2f} epochs",
        "Reference": f"{settings.reference_samples} samples a prompt; cache: {cache.folder if cache else None}",
        "Tools": _describe_tools(plan),
        "Sampler": str(choice),
        "Memory": f"about {memory.peak / _GB:.1f} GB a device at worst, of {total_memory(source.device) / _GB:.0f}: "
        f"{memory.state / _GB:.1f} for weights and optimiser, then {memory.sampling / _GB:.1f} to sample "
        f"or {memory.update / _GB:.1f} to update" + f"; vLLM's part is {vllm / _GB:.1f}" * choice.is_used,
        "Host": f"about {_host_bytes(plan, model, memory, ranks) / _GB:.1f} GB of host memory at worst, "
        f"of {host_memory() / _GB:.0f}",
        "Disk": f"about {disk.peak / _GB:.1f} GB at most, of {room_on_disk(folder.path) / _GB:,.0f} free: "
        f"{counted(disk.saves, 'checkpoint')} of {disk.checkpoint / _GB:.1f}, "
        f"{min(disk.saves, settings.save_total_limit)} kept, and the trained model",
        "Run folder": f"{folder.path}{' (resumes)' * is_resuming}",
    }
    if not settings.reference_samples:
        del lines["Reference"]
    table = "\n".join(f"{name:11}{text}" for name, text in lines.items() if text)
    first = problems[0]
    return f"{table}\n\nFirst prompt (row {first.number}):\n{plan.first_prompt()}\nGold: {first.answer}"


def _describe_tools(plan: Plan) -> str:
    if plan.stage is None:
        return ""
    names = dict.fromkeys(tool["function"]["name"] for tools in plan.stage.toolbox.schemas.values() for tool in tools)
    notation = "described in the prompt" if plan.stage.spells_tools_out else "in the chat template's own notation"
    return f"{', '.join(names) or 'none'}; {notation}"


def _vllm_bytes(plan: Plan, model: Any) -> float:
    source = plan.source
    if source.device.type == "cpu":
        return model.num_parameters() * source.dtype.itemsize + cpu_cache_bytes()
    return plan.settings.vllm_gpu_memory_utilization * total_memory(source.device)


def _host_bytes(plan: Plan, model: Any, memory: Memory, ranks: int) -> float:
    local = local_size() if world_size() > 1 else ranks
    beside_devices = estimate_host_memory(model, plan.settings.cut(Sizes), ranks, local, mapped_dtype(plan.source))
    if plan.source.device.type == "cpu":  # a checkpoint is written from where the tensors lie
        return local * memory.state + max(local * (memory.peak - memory.state), 4 * model.num_parameters())
    return beside_devices + memory.peak * (plan.source.device.type == "mps")
