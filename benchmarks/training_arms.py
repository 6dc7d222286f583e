"""The arms that train, with aapo or with TRL. Each takes a step in each turn, and reports its timings."""

import time
import weakref
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean, median
from typing import TYPE_CHECKING, Any

import torch
import workloads
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from turns import report_and_wait
from workloads import Workload, dense_reward, exact_match_reward, read_rows, to_messages

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

EVAL_STEPS = 2
_REWARDS = {"dense": dense_reward, "exact": exact_match_reward}


def shared_settings(workload: Workload, steps: int) -> dict[str, Any]:
    """Return the workload's settings that have the same names in aapo and TRL."""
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


def run_aapo_arm(
    workload: Workload,
    dtype: str,
    reward: str,
    scratch: str,
    steps: int = 1000,
    *,
    warm_cache: bool = False,
    measure_update_memory: bool = False,
    measure_floor: bool = False,
    ignore_eos: bool = False,
    **overrides: Any,
) -> None:
    """Train with `aapo.train`, whose loop is replaced by one that waits for its turn before each step."""
    from transformers.utils import get_json_schema

    import aapo
    from aapo.config.training import ReferenceSettings
    from aapo.sampling.types import SamplingParams
    from aapo.training.loop import TrainingLoop
    from aapo.training.reference_cache import fill_reference_cache
    from aapo.utils.storage import read_jsonl

    if ignore_eos:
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
        **overrides,
    }
    if workload.is_agent:
        schema, calls = get_json_schema(settings.pop("tools")[0]), settings.pop("max_tool_calling_iterations")
        settings["agent"] = partial(workloads.tool_loop, schema=schema, calls=calls)
    if warm_cache:
        fill_reference_cache(ReferenceSettings.from_dict(settings))

    def run_in_turns(loop: TrainingLoop) -> None:
        trainer = loop.trainer
        report: dict[str, Any] = {}
        update = trainer.updater.update

        def measured_update(*arguments: Any) -> Any:
            with _PeakTensorMemory() as memory:
                result = update(*arguments)
            report["update_peak"] = memory.peak
            return result

        if measure_update_memory:
            trainer.updater.update = measured_update
        report_and_wait()
        while True:
            start = time.perf_counter()
            metrics = loop.step()
            report["step"] = time.perf_counter() - start  # This includes writing the logs.
            loop.evaluate_if_due()
            report["turn"] = time.perf_counter() - start
            scores = [row["reward"] for row in read_jsonl(loop.folder.evals) if row["step"] == metrics["step"]]
            rows = read_jsonl(Path(scratch, f"run/rollouts/step-{metrics['step']:06d}.jsonl"))
            if measure_floor:  # The machine's speed drifts, so it is measured again after each step.
                model = trainer.policy.model
                report |= {"flops": necessary_flops(model, rows), "rate": measure_matmul_flops(model.device, dtype)}
            report_and_wait(
                **report,
                **{name: metrics[f"{name}_seconds"] for name in ("sampling", "reference", "reward", "update")},
                tokens=metrics["sampled_tokens"],
                trained=metrics["trained_tokens"],
                mixed=metrics["mixed_groups"],
                calls=metrics.get("tool_calls"),
                accuracy=scores[0] if scores else None,
            )

    TrainingLoop.run = run_in_turns
    aapo.train(**settings)


class _PeakTensorMemory(TorchDispatchMode):
    """Tracks the peak bytes held by tensors that are created inside this context, without the allocator's slack."""

    def __init__(self) -> None:
        super().__init__()
        self.held = self.peak = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        input_storages = _storages_by_id([args, kwargs])
        for key, storage in _storages_by_id(result).items():
            if key not in input_storages:
                self._add(storage.nbytes())
                weakref.finalize(storage, self._add, -storage.nbytes())
        return result

    def _add(self, size: int) -> None:
        self.held += size
        self.peak = max(self.peak, self.held)


def _storages_by_id(nested: object) -> dict[int, torch.UntypedStorage]:
    """Return the storages of all tensors in a nest of lists, tuples and dictionaries."""
    storages = [leaf.untyped_storage() for leaf in tree_leaves(nested) if torch.is_tensor(leaf)]
    return {id(storage): storage for storage in storages}


def measure_matmul_flops(device: torch.device, dtype: str) -> float:
    """Return the FLOP/s that the device reaches on a large matrix product."""
    size = 8192 if device.type == "cuda" else 2048
    matrix = torch.randn(size, size).to(device, getattr(torch, dtype))
    seconds = []
    for _ in range(41):
        start = time.perf_counter()
        (matrix @ matrix)[0, 0].item()
        seconds.append(time.perf_counter() - start)
    return 2 * size**3 / median(seconds)


def necessary_flops(model: "PreTrainedModel", rows: list[dict[str, Any]]) -> float:
    """Return the FLOPs of the matrix products that a step with these logged rollouts cannot avoid.

    Sampling costs one forward pass, and the update costs three for each rollout that has a gradient.
    """
    from aapo.models.forward.packed import shared_prefix_length

    # These count multiply-adds for one token. That of attention is for each token of its context.
    head = model.get_output_embeddings().weight.numel()
    body = sum(weight.numel() for name, weight in model.named_parameters() if ".layers." in name)
    attention = 2 * model.config.num_hidden_layers * model.config.hidden_size

    def prefill_cost(tokens: int) -> float:
        return tokens * (body + attention * tokens / 2)

    def forward_flops(samples: list[dict[str, Any]]) -> float:
        prompts = {row["group"]: row["prompt_ids"] for row in samples}
        prefix = prefill_cost(shared_prefix_length(list(prompts.values())))  # A shared prefix is computed only once.
        total = prefix + sum(prefill_cost(len(ids)) - prefix for ids in prompts.values())
        for row in samples:
            length = len(row["completion_ids"])
            total += length * head + (length - 1) * (body + attention * (len(row["prompt_ids"]) + length / 2))
        return 2 * total

    return forward_flops(rows) + 3 * forward_flops([row for row in rows if row["advantage"]])


def run_trl_arm(workload: Workload, dtype: str, reward: str, scratch: str, micro_batch: int, **options: Any) -> None:
    """Train with TRL's `GRPOTrainer`, which a callback makes wait for its turn before each step."""
    from datasets import Dataset
    from transformers import TrainerCallback
    from trl import GRPOConfig, GRPOTrainer

    report: dict[str, Any] = {}

    def timed(phase: str, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a function so that the seconds it takes are stored in the report under `phase`."""

        def run(*arguments: Any, **keywords: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments, **keywords)
            report[phase] = time.perf_counter() - start
            return result

        return run

    def score(**batch: Any) -> Any:
        """Return the rewards, and add the batch's tokens, mixed groups and tool calls to the report."""
        rewards = _REWARDS[reward](**batch)
        groups = [rewards[start : start + workload.group] for start in range(0, len(rewards), workload.group)]
        report["tokens"] = report["trained"] = sum(map(len, batch["completion_ids"]))
        report["mixed"] = fmean(len(set(group)) > 1 for group in groups)
        report["calls"] = fmean(
            sum(message["role"] == "tool" for message in messages) for messages in batch["completions"]
        )
        return rewards

    class TurnTaker(TrainerCallback):
        def on_train_begin(self, *_: Any, **__: Any) -> None:
            report_and_wait()
            self.start = time.perf_counter()

        def on_step_end(self, _: Any, state: Any, *__: Any, model: Any, processing_class: Any, **___: Any) -> None:
            step = time.perf_counter() - self.start
            is_due = workload.held_out and state.global_step % EVAL_STEPS == 0
            accuracy = _greedy_accuracy(model, processing_class, workload) if is_due else None
            phases = {"reference": 0, "update": step - report["sampling"] - report["reward"]}
            report_and_wait(step=step, turn=time.perf_counter() - self.start, accuracy=accuracy, **phases, **report)
            self.start = time.perf_counter()

    model_init_kwargs = {"dtype": options.pop("weights", dtype), "attn_implementation": options.pop("attention")}
    batch = workload.prompts * workload.group
    micro_batch = min(micro_batch, batch)
    config = GRPOConfig(
        output_dir=scratch,
        per_device_train_batch_size=micro_batch,
        gradient_accumulation_steps=batch // micro_batch,
        loss_type="grpo",
        bf16=dtype == "bfloat16",
        model_init_kwargs=model_init_kwargs,
        use_cpu=not torch.cuda.is_available(),
        save_strategy="no",
        report_to="none",
        **{"gradient_checkpointing": False, **shared_settings(workload, 1000), **options},
    )
    rows = [{"prompt": to_messages(row), "answer": row["answer"]} for row in read_rows(workload.dataset)]
    trainer = GRPOTrainer(
        workload.model,
        timed("reward", score),
        config,
        train_dataset=Dataset.from_list(rows, on_mixed_types="use_json"),
        callbacks=[TurnTaker()],
        tools=[getattr(workloads, workload.tool)] if workload.tool else None,
    )
    if config.use_vllm:  # vLLM compiles on first use, which must count as start-up and not as a step.
        from vllm import SamplingParams

        trainer.vllm_generation.llm.generate(
            ["Warm up."] * workload.prompts, SamplingParams(n=workload.group, max_tokens=4)
        )
    trainer._generate = timed("sampling", trainer._generate)
    trainer.train()


def run_trl_sft_arm(workload: Workload, dtype: str, scratch: str, micro_batch: int, attention: str) -> None:
    """Train with TRL's `SFTTrainer`, which a callback makes wait for its turn before each step."""
    from datasets import Dataset
    from transformers import TrainerCallback
    from trl import SFTConfig, SFTTrainer

    class TurnTaker(TrainerCallback):
        def on_train_begin(self, *_: Any, **__: Any) -> None:
            report_and_wait()
            self.start = time.perf_counter()

        def on_step_end(self, *_: Any, **__: Any) -> None:
            report_and_wait(step=time.perf_counter() - self.start)
            self.start = time.perf_counter()

    config = SFTConfig(
        output_dir=scratch,
        per_device_train_batch_size=micro_batch,
        gradient_accumulation_steps=workload.prompts // micro_batch,
        learning_rate=workload.learning_rate,
        train_sampling_strategy="sequential",
        gradient_checkpointing=False,
        bf16=dtype == "bfloat16",
        model_init_kwargs={"dtype": dtype, "attn_implementation": attention},
        use_cpu=not torch.cuda.is_available(),
        save_strategy="no",
        report_to="none",
    )
    rows = Dataset.from_list(read_rows(workload.dataset))
    SFTTrainer(workload.model, config, train_dataset=rows, callbacks=[TurnTaker()]).train()


@torch.no_grad()
def _greedy_accuracy(model: "PreTrainedModel", tokenizer: "PreTrainedTokenizerBase", workload: Workload) -> float:
    """Return the held-out accuracy from one call of `generate`. TRL's evaluation would sample and compute a loss."""
    rows = read_rows(workload.held_out or "")
    end = tokenizer.eos_token_id
    batch = tokenizer.apply_chat_template(
        [to_messages(row) for row in rows], add_generation_prompt=True, padding=True, return_tensors="pt"
    ).to(model.device)
    output = model.generate(**batch, do_sample=False, max_new_tokens=workload.tokens, use_cache=True)
    padded = output[:, batch["input_ids"].shape[1] :].tolist()
    ids = [row[: row.index(end) + 1] if end in row else row for row in padded]
    texts = [[{"content": text}] for text in tokenizer.batch_decode(ids, skip_special_tokens=True)]
    return fmean(exact_match_reward(texts, ids, [row["answer"] for row in rows]))
