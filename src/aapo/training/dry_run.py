"""`--dry-run`: the plan of a run, with nothing written and no weights loaded."""

import torch

from aapo.config.training import TrainSettings
from aapo.models.device import total_memory
from aapo.models.lora import add_adapter
from aapo.sampling.builtin import rows_that_fit
from aapo.sampling.cache import cache_folder
from aapo.storage import check_folder
from aapo.training.memory import estimate_memory
from aapo.training.plan import as_recipe, make_plan
from aapo.training.ranks import world_size
from aapo.training.run_folder import FORMAT_VERSION, MARKER, RunFolder

_GB = 1e9


def describe_run(settings: TrainSettings) -> str:
    folder = RunFolder(settings.output_dir)
    check_folder(folder.path, MARKER, FORMAT_VERSION)
    is_resuming = folder.config.exists()
    plan = make_plan(settings, weights=is_resuming)
    if is_resuming:
        folder.check_resumable(as_recipe(settings), plan.fingerprints())
    source, problems = plan.source, plan.data.problems
    model = source.outline()
    if settings.lora_r:
        with torch.device("meta"):
            add_adapter(model, settings)
    ranks = max(world_size(), settings.num_processes)
    rows = settings.sampling_batch_size or rows_that_fit(
        source.text_config, source.device, source.dtype, plan.longest_sequence
    )
    memory = estimate_memory(model, settings, source.device.type, ranks, rows, plan.data.longest_prompt)
    prompts, group = settings.prompts_per_step, settings.num_generations
    rewards = ", ".join(
        f"{name} x{weight:g}" for name, weight in zip(plan.scorer.rewards, plan.scorer.weights, strict=True)
    )
    lines = {
        "Model": f"{source.name}, {model.num_parameters() / 1e6:,.1f}M weights, {settings.dtype} on {source.device}",
        "Algorithm": f"{settings.algorithm}; rewards: {rewards}",
        "Data": f"{len(problems):,} problems from {plan.data.origin}",
        "Left out": "; ".join(plan.data.describe_left_out()) or "no rows",
        "Batch": f"{prompts} prompts x {group} samples = {prompts * group} completions a step, of up to "
        f"{settings.max_completion_length} tokens, on {ranks} process{'es' * (ranks > 1)}",
        "Length": f"{plan.steps:,} steps, {plan.steps * prompts / len(problems):.2f} epochs",
        "Reference": f"{settings.reference_samples} samples a prompt; cache: {cache_folder(settings.reference_cache)}",
        "Memory": f"about {memory.peak / _GB:.1f} GB a device at worst, of {total_memory(source.device) / _GB:.0f}: "
        f"{memory.state / _GB:.1f} for weights and optimiser, then {memory.sampling / _GB:.1f} to sample "
        f"or {memory.update / _GB:.1f} to update",
        "Run folder": f"{folder.path}{' (resumes)' * is_resuming}",
    }
    if not settings.reference_samples:
        del lines["Reference"]
    table = "\n".join(f"{name:11}{text}" for name, text in lines.items())
    first = problems[0]
    return f"{table}\n\nFirst prompt (row {first.number}):\n{source.codec.render(first.prompt)}\nGold: {first.answer}"
