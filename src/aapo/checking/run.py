"""Two real steps on a few built-in questions: one to move the weights, and one to measure and compare."""

import json
import os
import tempfile
import zlib
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from aapo.checking.comparisons import Comparisons, Finding
from aapo.checking.machine import describe_device, describe_versions, peak_memory
from aapo.checking.paths import describe_paths
from aapo.config.builders import tuning_config
from aapo.config.checking import CheckSettings
from aapo.config.training import TrainSettings
from aapo.devices.selection import choose_device, without_cudnn_attention
from aapo.distributed.launch import follow_launcher, launch
from aapo.distributed.ranks import Ranks, join_ranks
from aapo.errors import AapoError
from aapo.planning.fit import agree_on_memory_plan
from aapo.planning.plan import Plan, make_plan
from aapo.policy.loading import load_policy
from aapo.policy.weights import Policy
from aapo.rollouts.stopwatch import Stopwatch
from aapo.runs.checkpoints import Progress
from aapo.runs.folder import RunFolder
from aapo.sampling.native.sampler import NativeSampler
from aapo.training.run import export_run
from aapo.training.trainer import Trainer
from aapo.utils.console import is_first_process, printable
from aapo.utils.failures import explained_failures
from aapo.utils.paths import user_path

_QUESTIONS = [
    "why is the sky blue?",
    "a train covers 120 km in 90 minutes. how fast is it going? explain each step.",
    "write a short story about a lighthouse.",
    "list the prime numbers below 100.",
]


def run_check(given: Mapping[str, Any]) -> None:
    """Prints as it goes, so that even a crash leaves something to report."""
    values = {name: value for name, value in CheckSettings.checked(given).model_dump().items() if value is not None}
    if values["num_processes"] > 1 and "WORLD_SIZE" not in os.environ:
        launch(_arguments(given), values["num_processes"])
        return
    follow_launcher()
    _show({"Versions": describe_versions()})
    with explained_failures(), without_cudnn_attention(), ExitStack() as stack:
        device = choose_device(values["device"])
        _show({"Device": describe_device(device)})
        ranks = stack.enter_context(join_ranks(device, values["ddp_timeout"]))
        scratch = ranks.on_first(lambda: stack.enter_context(_scratch_in(values.pop("output_dir", None))))
        settings = _training(values, scratch, is_cpu=device.type == "cpu")
        findings = _examine(ranks.each(lambda: make_plan(settings, show=False)), ranks)
    if differing := [finding.name.lower() for finding in findings if not finding.agrees]:
        error = AapoError(
            f"These differ: {'; '.join(differing)}. Please report it, with the lines above. Meanwhile, "
            "try dtype float32, or turn a fast path off with AAPO_WITHOUT."
        )
        error._is_on_every_rank = True
        raise error
    _show({"Result": "all agree"})


def _arguments(given: Mapping[str, Any]) -> list[str]:
    """The command again, for each rank."""
    values = {name: value if isinstance(value, str) else json.dumps(value) for name, value in given.items()}
    return ["check", values.pop("model"), *(f"--{name}={value}" for name, value in values.items())]


def _scratch_in(folder: str | None) -> tempfile.TemporaryDirectory[str]:
    parent = user_path(folder) if folder else None
    if parent and parent.is_file():
        raise AapoError(f"{folder} is a file. Set output_dir to a folder.")
    if parent:
        parent.mkdir(parents=True, exist_ok=True)
    return tempfile.TemporaryDirectory(prefix="aapo-check-", dir=parent)


def _training(values: dict[str, Any], folder: str, is_cpu: bool) -> TrainSettings:
    """On a GPU, a prompt and the completions are long enough to cross a page of the cache."""
    prompts, group, tokens = (2, 4, 40) if is_cpu else (8, 8, 300)
    batch = {"prompts_per_step": prompts, "num_generations": group, "max_completion_length": tokens}
    learning = {"algorithm": "aapo", "margin": "none", "adam_beta1": 0, "max_grad_norm": 0, "max_steps": 2}
    questions = _QUESTIONS if is_cpu else [*_QUESTIONS, f"which number is missing? {list(range(90))}"]
    data = {"dataset": [{"question": text} for text in questions], "reward_funcs": [_arbitrary]}
    return TrainSettings.checked(
        {**batch, **learning, **data, **values, "output_dir": folder, "max_prompt_length": 1024}
    )


def _arbitrary(completion_ids: list[list[int]], **_: Any) -> list[float]:
    """A reward that gives each sample a gradient, even where two are the same."""
    return [zlib.crc32(str((index, ids)).encode()) / 2**32 for index, ids in enumerate(completion_ids)]


def _examine(plan: Plan, ranks: Ranks) -> list[Finding]:
    settings, source = plan.settings, plan.source
    fit = agree_on_memory_plan(plan, ranks)
    policy = load_policy(source, tuning_config(settings), ranks, fit.strategy)
    _show({"Model": _describe_model(plan, policy), "Memory": str(fit)})
    trainer = Trainer(plan, fit, policy, Progress())
    sampler, optimiser = trainer.sampler, trainer.optimiser

    # The first step must move the weights enough for a sampler or an export that missed it to show.
    width = policy.model.get_input_embeddings().weight.shape[1]
    for rate in [(0.3 if settings.lora_r else 0.05) / width, 0.0]:
        watch = Stopwatch()
        optimiser.rates = [rate] * len(optimiser.rates)
        result = trainer.step(watch)
    examples, metrics = result.examples, result.update_metrics

    is_builtin = isinstance(sampler, NativeSampler)
    engine = "the built-in sampler, because vLLM failed" if is_builtin and fit.vllm.is_used else str(fit.vllm)
    outcomes = sampler.outcomes if isinstance(sampler, NativeSampler) else None
    tokens = sum(len(example.completion_ids) for example in examples)
    speeds = (f"{tokens / watch.seconds[phase]:,.0f}" for phase in ("sampling", "update"))
    _show(
        {
            "Sampler": engine,
            **describe_paths(policy.capabilities, outcomes, source.device),
            "Speed": f"{next(speeds)} tokens a second sampled and {next(speeds)} trained, over {len(examples)} "
            f"completions and {tokens:,} tokens",
            "Peak memory": peak_memory(source.device),
        }
    )

    comparisons = Comparisons(policy, examples, settings.temperature, optimiser.loss_scale.value)
    folder = RunFolder(settings.output_dir)
    if comparisons.rounding is not None:
        moved = f"moves this model's own gradient by {comparisons.rounding:.1%} of its norm"
        _show({"Rounding": f"{settings.dtype} alone {moved}"})
    findings = [comparisons.sampler(metrics["logprob_gap"] or 0.0), comparisons.gradient(optimiser)]
    _show({finding.name: str(finding) for finding in findings})
    export_run(plan, policy, trainer.progress.step)
    exported = comparisons.export(folder, settings.trust_remote_code)
    _show({finding.name: str(finding) for finding in exported})
    return ranks.on_first(lambda: findings + exported)


def _describe_model(plan: Plan, policy: Policy) -> str:
    settings, ranks = plan.settings, policy.ranks.size
    parts = [f"{plan.source.name} ({type(policy.model).__name__})", settings.dtype]
    parts += ["4-bit base"] * settings.load_in_4bit + [f"LoRA of rank {settings.lora_r}"] * bool(settings.lora_r)
    parts += [f"{ranks} {'sharded' if settings.fsdp else 'replicated'} ranks"] * (ranks > 1)
    return ", ".join(parts)


def _show(lines: Mapping[str, str]) -> None:
    for name, text in lines.items() if is_first_process() else ():
        print(printable(f"{name + ':':13} {text}"), flush=True)
