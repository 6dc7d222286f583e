"""`--dry-run`: describing a run without writing anything or loading any weights."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from transformers import PreTrainedModel

from aapo.config.training import TrainSettings
from aapo.data.mixtures import Mixture
from aapo.distributed.ranks import Ranks
from aapo.errors import AapoError
from aapo.planning.cluster_checks import check_cluster_settings
from aapo.planning.footprint import available_disk_space, estimate_disk, host_memory
from aapo.planning.memory import MemoryConfig
from aapo.planning.memory_plan import (
    MemoryPlan,
    estimate_host_peak,
    explain_device_shortage,
    explain_host_shortage,
    measure_hardware,
    plan_memory,
)
from aapo.planning.notices import announce_settings, describe_target, first_prompt_heading
from aapo.planning.plan import Plan, make_plan
from aapo.planning.resuming import check_resumable
from aapo.planning.warm_start import skip_finished_warm_start, supervised_part
from aapo.runs.folder import FORMAT_VERSION, MARKER, RunFolder
from aapo.runs.publishing import check_login_and_name, default_repo_id
from aapo.tools.mcp_servers import closing_mcp_servers
from aapo.utils.console import pluralise
from aapo.utils.storage import check_output_folder

_GB = 1e9
_HEADING_WIDTH = 11


@closing_mcp_servers()
def describe_run(settings: TrainSettings) -> str:
    """Make the checks that a run starts with, and return its plan and its first prompts as text.

    A failed check raises, but a shortage of memory is only described. A warm start that is still to come is described
    first, as a run of its own.
    """
    settings = skip_finished_warm_start(settings)
    if not settings.warm_start_steps:
        return _describe_one_run(settings)
    parts = _describe_one_run(supervised_part(settings)), _describe_one_run(settings)
    return "The warm start:\n\n{}\n\nAnd then, from the warmed model:\n\n{}".format(*parts)


def _describe_one_run(settings: TrainSettings) -> str:
    """Check and describe a single run, as `describe_run` does, without its warm start."""
    check_cluster_settings(settings)
    # With its memory given, a GPU can be planned for on a machine that has none.
    is_gpu_absent = settings.device == "cuda" and not torch.cuda.is_available()
    if is_gpu_absent and not settings.device_memory_gb:
        raise AapoError("This machine has no CUDA GPU. Set device to auto, or give device_memory_gb to plan for one.")
    may_use_vllm = settings.use_vllm is not False
    if is_gpu_absent:
        dtype = "bfloat16" if settings.dtype == "auto" else settings.dtype
        settings = settings.replace(device="cpu", dtype=dtype, use_vllm=False)
    folder = RunFolder(settings.output_dir)
    check_output_folder(folder.path, MARKER, FORMAT_VERSION)
    if settings.push_to_hub:
        check_login_and_name(settings.hub_model_id or default_repo_id(folder.path))
    is_resuming = folder.config.exists()
    plan = make_plan(settings, weights=is_resuming, show=False)
    announce_settings(plan.settings, plan.data, plan.codec, plan.episode_manager)
    if is_resuming:
        check_resumable(folder, plan.recipe, plan.fingerprints)

    hardware = measure_hardware(plan.settings, plan.source.device)
    scoring_bytes = _scoring_model_bytes(plan)  # A run measures its device only after it has loaded these.
    hardware = replace(hardware, memory=max(0, hardware.memory - scoring_bytes))
    memory_plan = plan_memory(plan, replace(hardware, device="cuda") if is_gpu_absent else hardware)
    if is_gpu_absent and may_use_vllm and not settings.samples_remotely:
        vllm = replace(memory_plan.vllm, reason="vLLM cannot be planned for without the GPU")
        memory_plan = replace(memory_plan, vllm=vllm)

    rows = _describe_plan(plan, memory_plan, "cuda" if is_gpu_absent else str(plan.source.device), folder)
    if scoring_bytes:
        models = "the scoring models" if plan.teacher_source else "reward models"
        rows["Memory"] += f"; {models} take another {scoring_bytes / _GB:.1f}"
    rows["Run folder"] = f"{folder.path} (resumes)" if is_resuming else str(folder.path)
    table = "\n".join(f"{name:{_HEADING_WIDTH}}{text}" for name, text in rows.items() if text)
    # An agent writes its own prompts.
    text = table if plan.agent_player else "\n\n".join([table, *_describe_first_prompts(plan)])
    explain_shortage = explain_host_shortage if memory_plan.fits else explain_device_shortage
    shortage = explain_shortage(plan, memory_plan)
    return f"{text}\n\n{shortage}" if shortage else text


def _scoring_model_bytes(plan: Plan) -> float:
    """Return the size of the reward models and the teacher that share the trainer's device."""
    teacher = None if plan.settings.teacher_url else plan.teacher_source
    teacher_bytes = teacher.meta_model().num_parameters() * teacher.dtype.itemsize if teacher else 0
    return plan.scorer.weight_bytes() + teacher_bytes


def _describe_first_prompts(plan: Plan) -> Iterator[str]:
    """Yield the first prompt of each training set as the model sees it, under a heading.

    It is followed by any gold answer and hint or, for sft, by the text that is trained on.
    """
    for name, data in plan.data.sets.items():
        first = data.problems[0]
        target = describe_target(plan.settings, plan.codec, first)
        yield f"{first_prompt_heading(name, first)}\n{plan.render_prompt(first)}{target}"


def _describe_rewards(plan: Plan) -> str:
    """List each reward with its weight, and with its datasets if it does not apply to all."""
    limited, rewards = plan.settings.reward_datasets, []
    for name, weight in zip(plan.scorer.rewards, plan.scorer.weights, strict=True):
        datasets = f" on {' and '.join(limited[name])}" if name in limited else ""
        rewards.append(f"{name} x{weight:g}{datasets}")
    return ", ".join(rewards)


def _describe_plan(plan: Plan, memory_plan: MemoryPlan, device: str, folder: RunFolder) -> dict[str, str]:
    """Return the rows of the table by their headings. A row that does not apply is empty."""
    settings, data, model = plan.settings, plan.data, plan.meta_model
    prompts, group_size = settings.prompts_per_step, settings.num_generations
    host_peak = estimate_host_peak(plan, memory_plan)
    batch = f"{pluralise(prompts, 'prompt')} x {group_size} samples = {prompts * group_size} completions"
    algorithm = f"{settings.algorithm}; rewards: {_describe_rewards(plan)}"
    if settings.is_supervised:
        batch = pluralise(prompts, "completion")
        algorithm = f"{algorithm}, for held-out sets only" if plan.held_out else settings.algorithm
    return {
        "Model": f"{plan.source.name}, {model.num_parameters() / 1e6:,.1f}M weights, {settings.dtype} on {device}",
        "Algorithm": algorithm,
        **_describe_data(data),
        "Held out": ", ".join(f"{name} ({pluralise(one.size, 'problem')})" for name, one in plan.held_out.items()),
        "Batch": f"{batch} a step, "
        f"of up to {settings.max_completion_length} tokens, on {pluralise(memory_plan.hardware.ranks, 'process')}",
        "Length": f"{pluralise(plan.steps, 'step')}, {plan.steps * prompts / data.size:.2f} epochs",
        "Reference": _describe_reference(plan),
        "Teacher": f"{settings.teacher_model} x{settings.teacher_weight:g}" if settings.teacher_model else "",
        "Tools": _describe_tools(plan),
        "Agent": f"{plan.agent_player.agent.name}, which a dry run does not call" if plan.agent_player else "",
        "Sampler": _describe_sampler(settings, memory_plan),
        "Lag": f"{pluralise(settings.max_staleness, 'step')}" if settings.max_staleness else "",
        "Launcher": _describe_launch(settings),
        "Memory": _describe_memory(memory_plan),
        "Update": str(memory_plan.strategy),
        "Host": f"about {host_peak / _GB:.1f} GB of host memory at worst, of {host_memory() / _GB:.0f}",
        "Disk": _describe_disk(plan, model, folder),
    }


def _describe_data(data: Mixture) -> dict[str, str]:
    """Return the table's rows on the training data. With a mixture, each has a line for each dataset."""
    lines: dict[str, list[str]] = {"Data": [], "Columns": [], "Left out": []}
    for name, one in data.sets.items():
        label = f"{name}: " if name else ""
        size = f"{'about ' if one.deferred_rows else ''}{pluralise(one.size, 'problem')} from {one.origin}"
        share = f", {data.shares[name]:.0%} of the prompts" if name else ""
        left_out = "; ".join(one.describe_left_out()) or "no rows"
        lines["Data"].append(label + size + share)
        lines["Columns"].append(label + one.describe_columns())
        lines["Left out"].append(label + left_out + (", of the sample that was checked" if one.deferred_rows else ""))
    return {heading: f"\n{'':{_HEADING_WIDTH}}".join(texts) for heading, texts in lines.items()}


def _describe_reference(plan: Plan) -> str:
    """Say how many completions the reference model samples and where they are cached, or return "" for none."""
    cache = plan.build_reference(plan.build_generator(Ranks())).cache
    samples = plan.settings.reference_samples
    return f"{samples} samples a prompt; cache: {cache.folder if cache else None}" if samples else ""


def _describe_tools(plan: Plan) -> str:
    """List the tools and say how the model is told of them, or return "" if the run has no tools or environments."""
    if plan.episode_manager is None:
        return ""
    names = dict.fromkeys(
        tool["function"]["name"] for tools in plan.episode_manager.toolbox.schemas.values() for tool in tools
    )
    notation = (
        "described in the prompt"
        if plan.episode_manager.describes_tools_in_prompt
        else "in the chat template's own notation"
    )
    return f"{', '.join(names) or 'none'}; {notation}"


def _describe_sampler(settings: TrainSettings, memory_plan: MemoryPlan) -> str:
    """Say which sampler is used and why, and whether a LoRA adapter is merged for it."""
    if settings.samples_remotely:
        return f"{settings.server_url}, which a dry run does not call" if settings.server_url else "in other processes"
    if not settings.lora_r or memory_plan.vllm.is_used:
        return str(memory_plan.vllm)
    merged = "merged into a copy of the weights" if memory_plan.strategy.merges_lora else "not merged, to save memory"
    return f"{memory_plan.vllm}; the adapter is {merged}"


def _describe_launch(settings: TrainSettings) -> str:
    """Name the launcher and count the trainers, samplers and hosts, or return "" for a local run without samplers."""
    if settings.launcher == "local" and not settings.num_samplers:
        return ""
    trainers = pluralise(settings.num_processes * settings.num_nodes, "trainer")
    hosts = pluralise(settings.num_nodes + settings.num_sampler_nodes, "host")
    return f"{settings.launcher}; {trainers} and {pluralise(settings.num_samplers, 'sampler')} on {hosts}"


def _describe_memory(memory_plan: MemoryPlan) -> str:
    """Give a device's peak memory and its parts."""
    memory = memory_plan.memory
    text = (
        f"about {memory.peak / _GB:.1f} GB a device at worst, of {memory_plan.hardware.memory / _GB:.0f}: "
        f"{memory.state / _GB:.1f} for weights and optimiser, then {memory.sampling / _GB:.1f} to sample "
        f"or {memory.update / _GB:.1f} to update"
    )
    return f"{text}; vLLM's part is {memory.vllm / _GB:.1f}" if memory.vllm else text


def _describe_disk(plan: Plan, model: PreTrainedModel, folder: RunFolder) -> str:
    """Give the disk space that the run takes, and what is free."""
    disk = estimate_disk(model, plan.settings.select(MemoryConfig), plan.steps)
    return (
        f"about {disk.peak / _GB:.1f} GB at most, of {available_disk_space(folder.path) / _GB:,.0f} free: "
        f"{pluralise(disk.saves, 'checkpoint')} of {disk.checkpoint / _GB:.1f}, "
        f"{min(disk.saves, plan.settings.save_total_limit)} kept, and the trained model"
    )
