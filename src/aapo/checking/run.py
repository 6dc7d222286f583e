"""Running the check: two real training steps on built-in questions, one to move the weights and one to compare."""

import json
import os
import tempfile
import zlib
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from aapo.checking.comparisons import BaselineComparison, Finding
from aapo.checking.machine import describe_device, describe_peak_memory, describe_versions
from aapo.checking.paths import describe_paths
from aapo.config.builders import policy_config
from aapo.config.checking import CheckSettings
from aapo.config.training import TrainSettings
from aapo.devices.selection import choose_device, without_cudnn_attention
from aapo.distributed.launch import launch_ranks, stop_when_launcher_dies
from aapo.distributed.ranks import Ranks, join_ranks
from aapo.errors import AapoError
from aapo.planning.memory_plan import agree_on_memory_plan
from aapo.planning.plan import Plan, make_plan
from aapo.policy.loading import load_policy
from aapo.policy.policy import Policy
from aapo.rollouts.stopwatch import Stopwatch
from aapo.runs.checkpoints import Progress
from aapo.runs.folder import RunFolder
from aapo.sampling.native.sampler import NativeSampler
from aapo.training.run import export_run
from aapo.training.trainer import StepResult, Trainer
from aapo.utils.console import escape_control_characters, is_first_process
from aapo.utils.failures import explain_machine_failures
from aapo.utils.paths import user_path

_QUESTIONS = [
    "why is the sky blue?",
    "a train covers 120 km in 90 minutes. how fast is it going? explain each step.",
    "write a short story about a lighthouse.",
    "list the prime numbers below 100.",
]


def run_check(given: Mapping[str, Any]) -> None:
    """Run `aapo check`: take two training steps, export the model, and compare the results with a plain computation.

    `given` holds the settings that the user gave. Raise if any comparison fails. Each line is printed as soon as it is
    known, so that even a crash leaves something to report. With `num_processes` above 1, this launches the ranks,
    unless it is running in one of them.
    """
    values = {name: value for name, value in CheckSettings.from_dict(given).model_dump().items() if value is not None}
    if values["num_processes"] > 1 and "WORLD_SIZE" not in os.environ:
        launch_ranks(_command_line(given), values["num_processes"])
        return
    stop_when_launcher_dies()
    _print_lines({"Versions": describe_versions()})
    with explain_machine_failures(), without_cudnn_attention(), ExitStack() as stack:
        device = choose_device(values["device"])
        _print_lines({"Device": describe_device(device)})
        ranks = stack.enter_context(join_ranks(device, values["ddp_timeout"]))
        scratch = ranks.run_on_first(lambda: stack.enter_context(_scratch_folder(values.get("output_dir"))))
        settings = _train_settings(values, scratch, is_cpu=device.type == "cpu")
        plan = ranks.run_on_each(lambda: make_plan(settings, show=False))
        findings = _train_and_compare(plan, ranks)
    if differing := [finding.name.lower() for finding in findings if not finding.agrees]:
        error = AapoError(
            f"These differ: {'; '.join(differing)}. Please report it, with the lines above. Meanwhile, "
            "try dtype float32, or turn a fast path off with AAPO_WITHOUT."
        )
        error.is_printed_by_another_rank = True
        raise error
    _print_lines({"Result": "all agree"})


def _command_line(given: Mapping[str, Any]) -> list[str]:
    """Return the arguments with which each rank runs this same check."""
    values = {name: value if isinstance(value, str) else json.dumps(value) for name, value in given.items()}
    return ["check", values.pop("model"), *(f"--{name}={value}" for name, value in values.items())]


def _scratch_folder(output_dir: str | None) -> tempfile.TemporaryDirectory[str]:
    """Return a temporary folder for the trial export, inside `output_dir` if that is set."""
    parent = user_path(output_dir) if output_dir else None
    if parent:
        if parent.is_file():
            raise AapoError(f"{output_dir} is a file. Set output_dir to a folder.")
        parent.mkdir(parents=True, exist_ok=True)
    return tempfile.TemporaryDirectory(prefix="aapo-check-", dir=parent)


def _train_settings(values: dict[str, Any], output_dir: str, is_cpu: bool) -> TrainSettings:
    """Return the settings of the two steps, with the user's values on top of the check's defaults."""
    # On a GPU, one prompt and the completions are long enough to cross a page of the KV cache.
    questions = _QUESTIONS if is_cpu else [*_QUESTIONS, f"which number is missing? {list(range(90))}"]
    defaults = {
        "dataset": [{"question": text} for text in questions],
        "reward_funcs": [_arbitrary_reward],
        "prompts_per_step": 2 if is_cpu else 8,
        "num_generations": 4 if is_cpu else 8,
        "max_prompt_length": 1024,
        "max_completion_length": 40 if is_cpu else 300,
        "algorithm": "aapo",
        "margin": "none",
        "max_steps": 2,
        # With no momentum and no clipping, the gradient can be read from the optimiser's state.
        "adam_beta1": 0,
        "max_grad_norm": 0,
    }
    return TrainSettings.from_dict({**defaults, **values, "output_dir": output_dir})


def _arbitrary_reward(completion_ids: list[list[int]], **_: object) -> list[float]:
    """Return a number from 0 to 1 for each sample, by hashing it with its position so that even equal ones differ."""
    return [zlib.crc32(str((index, ids)).encode()) / 2**32 for index, ids in enumerate(completion_ids)]


def _train_and_compare(plan: Plan, ranks: Ranks) -> list[Finding]:
    """Take the two steps, export the model, and print and return the result of each comparison."""
    settings = plan.settings
    memory_plan = agree_on_memory_plan(plan, ranks)
    policy = load_policy(plan.source, policy_config(settings), ranks, memory_plan.strategy)
    _print_lines({"Model": _describe_model(plan, policy), "Memory": str(memory_plan)})
    trainer = Trainer(plan, memory_plan, policy, Progress())

    # The first step must move the weights enough to expose a sampler or an export that missed it.
    hidden_size = policy.model.get_input_embeddings().weight.shape[1]
    _take_step(trainer, learning_rate=(0.3 if settings.lora_r else 0.05) / hidden_size)
    # The second leaves the weights as they are, so that the baseline can compute its gradient again.
    result, stopwatch = _take_step(trainer, learning_rate=0.0)
    _print_lines(_describe_step(trainer, result, stopwatch))

    comparison = BaselineComparison(policy, result.examples, settings.temperature, trainer.optimiser.loss_scale.value)
    if (error := comparison.rounding_error) is not None:
        _print_lines(
            {"Rounding": f"{settings.dtype} alone changes this model's own gradient by {error:.1%} of its norm"}
        )
    step_findings = [
        comparison.compare_sampler(result.update_metrics["logprob_gap"] or 0.0),
        comparison.compare_gradient(trainer.optimiser),
    ]
    _print_lines({finding.name: str(finding) for finding in step_findings})
    export_run(plan, policy, trainer.progress.step)
    export_findings = comparison.compare_export(RunFolder(settings.output_dir), settings.trust_remote_code)
    _print_lines({finding.name: str(finding) for finding in export_findings})
    return ranks.run_on_first(lambda: step_findings + export_findings)


def _take_step(trainer: Trainer, learning_rate: float) -> tuple[StepResult, Stopwatch]:
    """Set the optimiser's learning rate, take one training step, and return the step's result and its timings."""
    trainer.optimiser.rates = [learning_rate] * len(trainer.optimiser.rates)
    stopwatch = Stopwatch()
    return trainer.step(stopwatch), stopwatch


def _describe_model(plan: Plan, policy: Policy) -> str:
    """Return the model's name, class and dtype, with any quantisation, adapter and sharding."""
    settings = plan.settings
    parts = [f"{plan.source.name} ({type(policy.model).__name__})", settings.dtype]
    if settings.load_in_4bit:
        parts.append("4-bit base")
    if settings.lora_r:
        parts.append(f"LoRA of rank {settings.lora_r}")
    if policy.ranks.size > 1:
        parts.append(f"{policy.ranks.size} {'sharded' if settings.fsdp else 'replicated'} ranks")
    return ", ".join(parts)


def _describe_step(trainer: Trainer, result: StepResult, stopwatch: Stopwatch) -> dict[str, str]:
    """Return lines, by their labels, on the sampler and the fast paths that a step used, its speed and its memory."""
    vllm_choice, device = trainer.memory_plan.vllm, trainer.plan.source.device
    sampler_name, sampler_tests = str(vllm_choice), None
    if isinstance(trainer.pipeline.worker.sampler, NativeSampler):
        sampler_tests = trainer.pipeline.worker.sampler.self_tests
        if vllm_choice.is_used:
            sampler_name = "the built-in sampler, because vLLM failed"
    tokens = sum(len(example.completion_ids) for example in result.examples)
    sampling_speed, update_speed = tokens / stopwatch.seconds["sampling"], tokens / stopwatch.seconds["update"]
    return {
        "Sampler": sampler_name,
        **describe_paths(trainer.policy.capabilities, sampler_tests, device),
        "Speed": f"{sampling_speed:,.0f} tokens a second in sampling and {update_speed:,.0f} in the update, "
        f"over {len(result.examples)} completions with {tokens:,} tokens in all",
        "Peak memory": describe_peak_memory(device),
    }


def _print_lines(lines: Mapping[str, str]) -> None:
    """Print each label and its text, on the first rank only."""
    if is_first_process():
        for label, text in lines.items():
            print(escape_control_characters(f"{label + ':':13} {text}"), flush=True)
