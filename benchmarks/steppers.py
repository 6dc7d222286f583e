"""The arms that train: ours and TRL's. Each reports after every step."""

import time
import weakref
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from statistics import fmean, median
from typing import Any

import torch
import workloads
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from turns import hand_over
from workloads import Workload, chat, every_sample, exact, problems

EVAL_STEPS = 2
_REWARDS = {"dense": every_sample, "exact": exact}


def shared_settings(workload: Workload, steps: int) -> dict[str, Any]:
    """Under the names that both trainers use."""
    return {
        "num_generations": workload.group,
        "max_completion_length": workload.tokens,
        "temperature": workload.temperature,
        "learning_rate": workload.learning_rate,
        "lr_scheduler_type": "constant",
        "seed": workload.seed,
        "shuffle_dataset": False,
        "beta": 0.0,
        "max_steps": steps,
        **({"max_tool_calling_iterations": workload.calls} if workload.tool else {}),
    }


def aapo_steps(workload: Workload, dtype: str, reward: str, scratch: str, steps: int = 1000, **options: Any) -> None:
    import aapo
    from aapo.config.training import ReferenceSettings
    from aapo.sampling.types import SamplingParams
    from aapo.training.loop import TrainingLoop
    from aapo.training.reference_cache import fill_reference_cache
    from aapo.utils.storage import read_jsonl

    is_warm, weighs_update = options.pop("is_warm", False), options.pop("weighs_update", False)
    has_floor = options.pop("has_floor", False)
    if options.pop("ignore_eos", False):
        SamplingParams.should_stop = lambda *_: False
    settings = {
        **shared_settings(workload, steps),
        "model": workload.model,
        "dataset": workload.dataset,
        "prompts_per_step": workload.prompts,
        "max_prompt_length": 2048,
        "reward_funcs": [_REWARDS[reward]],
        "tools": [getattr(workloads, workload.tool)] if workload.tool else [],
        "eval_dataset": workload.held_out or [],
        "eval_steps": EVAL_STEPS,
        "eval_temperature": 0,
        "dtype": dtype,
        "output_dir": f"{scratch}/run",
        "reference_cache": f"{scratch}/cache",
        **options,
    }
    if is_warm:
        fill_reference_cache(ReferenceSettings.from_dict(settings))

    def run(loop: TrainingLoop) -> None:
        trainer = loop.trainer
        report: dict[str, Any] = {}
        update = trainer.updater.update

        def weighed_update(*arguments: Any) -> Any:
            with _Scales() if weighs_update else nullcontext() as scales:
                result = update(*arguments)
            report["update_peak"] = scales and scales.peak
            return result

        trainer.updater.update = weighed_update
        hand_over()
        while True:
            start = time.perf_counter()
            metrics = loop.step()
            report["step"] = time.perf_counter() - start  # with the logs written
            loop.evaluate_if_due()
            report["turn"] = time.perf_counter() - start
            scores = [row["reward"] for row in read_jsonl(loop.folder.evals) if row["step"] == metrics["step"]]
            rows = read_jsonl(Path(scratch, f"run/rollouts/step-{metrics['step']:06d}.jsonl"))
            if has_floor:  # the machine's rate drifts, so each step has its own
                model = trainer.policy.model
                report |= {"flops": necessary_flops(model, rows), "rate": matrix_rate(model.device, dtype)}
            hand_over(
                **report,
                **{name: metrics[f"{name}_seconds"] for name in ("sampling", "reference", "reward", "update")},
                tokens=metrics["sampled_tokens"],
                trained=metrics["trained_tokens"],
                mixed=metrics["mixed_groups"],
                calls=metrics.get("tool_calls"),
                accuracy=scores[0] if scores else None,
            )

    TrainingLoop.run = run
    aapo.train(**settings)


class _Scales(TorchDispatchMode):
    """The most bytes that were held at once by tensors made meanwhile. The allocator's slack is not counted."""

    def __init__(self) -> None:
        super().__init__()
        self.held = self.peak = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        given, made = (
            {id(storage := one.untyped_storage()): storage for one in tree_leaves(tree) if torch.is_tensor(one)}
            for tree in ([args, kwargs], result)
        )
        for storage in (made[key] for key in made.keys() - given.keys()):
            self._add(storage.nbytes())
            weakref.finalize(storage, self._add, -storage.nbytes())
        return result

    def _add(self, size: int) -> None:
        self.held += size
        self.peak = max(self.peak, self.held)


def matrix_rate(device: torch.device, dtype: str) -> float:
    size = 8192 if device.type == "cuda" else 2048
    matrix, seconds = torch.randn(size, size).to(device, getattr(torch, dtype)), []
    for _ in range(41):
        start = time.perf_counter()
        (matrix @ matrix)[0, 0].item()
        seconds.append(time.perf_counter() - start)
    return 2 * size**3 / median(seconds)


def necessary_flops(model: Any, rows: list[dict[str, Any]]) -> float:
    """Of the policy's matrix products: a forward pass to sample, and three times one for what has a gradient."""
    from aapo.models.forward.packed import shared_prefix_length

    head = model.get_output_embeddings().weight.numel()
    body = sum(weight.numel() for name, weight in model.named_parameters() if ".layers." in name)
    attention = 2 * model.config.num_hidden_layers * model.config.hidden_size

    def reading(tokens: int) -> float:
        return tokens * (body + attention * tokens / 2)

    def forward(samples: list[dict[str, Any]]) -> float:
        prompts = {row["group"]: row["prompt_ids"] for row in samples}
        stem = reading(shared_prefix_length(list(prompts.values())))  # what all begin with is needed once
        total = stem + sum(reading(len(ids)) - stem for ids in prompts.values())
        for row in samples:
            size = len(row["completion_ids"])
            total += size * head + (size - 1) * (body + attention * (len(row["prompt_ids"]) + size / 2))
        return 2 * total

    return forward(rows) + 3 * forward([row for row in rows if row["advantage"]])


def trl_steps(workload: Workload, dtype: str, reward: str, scratch: str, micro_batch: int, **options: Any) -> None:
    from datasets import Dataset
    from transformers import TrainerCallback
    from trl import GRPOConfig, GRPOTrainer

    report: dict[str, Any] = {}

    def timed(phase: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any, **keywords: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments, **keywords)
            report[phase] = time.perf_counter() - start
            return result

        return run

    def score(**batch: Any) -> Any:
        rewards = _REWARDS[reward](**batch)
        groups = [rewards[start : start + workload.group] for start in range(0, len(rewards), workload.group)]
        report["tokens"] = report["trained"] = sum(map(len, batch["completion_ids"]))
        report["mixed"] = fmean(len(set(group)) > 1 for group in groups)
        report["calls"] = fmean(sum(one["role"] == "tool" for one in messages) for messages in batch["completions"])
        return rewards

    class Turns(TrainerCallback):
        def on_train_begin(self, *_: Any, **__: Any) -> None:
            hand_over()
            self.start = time.perf_counter()

        def on_step_end(self, _: Any, state: Any, *__: Any, model: Any, processing_class: Any, **___: Any) -> None:
            step, is_due = time.perf_counter() - self.start, workload.held_out and not state.global_step % EVAL_STEPS
            accuracy = _greedy_accuracy(model, processing_class, workload) if is_due else None
            phases = {"reference": 0, "update": step - report["sampling"] - report["reward"]}
            hand_over(step=step, turn=time.perf_counter() - self.start, accuracy=accuracy, **phases, **report)
            self.start = time.perf_counter()

    loading = {"dtype": options.pop("weights", dtype), "attn_implementation": options.pop("attention")}
    batch = workload.prompts * workload.group
    micro_batch = min(micro_batch, batch)
    config = GRPOConfig(
        output_dir=scratch,
        per_device_train_batch_size=micro_batch,
        gradient_accumulation_steps=batch // micro_batch,
        loss_type="grpo",
        bf16=dtype == "bfloat16",
        model_init_kwargs=loading,
        use_cpu=not torch.cuda.is_available(),
        save_strategy="no",
        report_to="none",
        **{"gradient_checkpointing": False, **shared_settings(workload, 1000), **options},
    )
    rows = [{"prompt": chat(row), "answer": row["answer"]} for row in problems(workload.dataset)]
    trainer = GRPOTrainer(
        workload.model,
        timed("reward", score),
        config,
        train_dataset=Dataset.from_list(rows, on_mixed_types="use_json"),
        callbacks=[Turns()],
        tools=[getattr(workloads, workload.tool)] if workload.tool else None,
    )
    if config.use_vllm:  # it compiles on first use, which is start-up and not a step's cost
        from vllm import SamplingParams

        trainer.vllm_generation.llm.generate(
            ["Warm up."] * workload.prompts, SamplingParams(n=workload.group, max_tokens=4)
        )
    trainer._generate = timed("sampling", trainer._generate)
    trainer.train()


@torch.no_grad()
def _greedy_accuracy(model: Any, tokenizer: Any, workload: Workload) -> float:
    """In one call of `generate`. TRL's own evaluation would sample, and compute a loss besides."""
    rows, end = problems(workload.held_out or ""), tokenizer.eos_token_id
    batch = tokenizer.apply_chat_template(
        list(map(chat, rows)), add_generation_prompt=True, padding=True, return_tensors="pt"
    ).to(model.device)
    output = model.generate(**batch, do_sample=False, max_new_tokens=workload.tokens, use_cache=True)
    ids = [
        row[: row.index(end) + 1] if end in row else row for row in output[:, batch["input_ids"].shape[1] :].tolist()
    ]
    texts = [[{"content": text}] for text in tokenizer.batch_decode(ids, skip_special_tokens=True)]
    return fmean(exact(texts, ids, [row["answer"] for row in rows]))
