"""The arms of `make bench-gpu`. Each returns its measurements, in seconds, tokens per second and gigabytes."""

import time
from collections.abc import Callable
from importlib.util import find_spec
from statistics import median
from typing import Any

import torch
from support import shapes
from support.isolated import Setup, Skipped
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedModel

from aapo.devices.selection import without_cudnn_attention
from aapo.sampling.native.budget import cache_bytes_per_token
from aapo.sampling.types import SamplingParams, SamplingRequest, sample

PROMPTS, GROUP, PAPER_TOKENS = 8, 6, 3584
_PROMPT_TOKENS = 128
_SAMPLES_PER_PROMPT = 8  # This is the group size where only sampling is timed.


def time_call(setup: Setup, work: Callable[[], object]) -> float:
    """Return the seconds that `work` takes, including what it queues on the device."""
    synchronize = torch.get_device_module(setup.device).synchronize
    synchronize()
    start = time.perf_counter()
    work()
    synchronize()
    return time.perf_counter() - start


def sampling_speeds(
    setup: Setup, generate: Callable[[list[list[int]], int], object], max_tokens: int = 256
) -> dict[str, float]:
    """Return the tokens per second of `generate`, for batches of 48 and 512 sequences.

    `generate` takes prompts and a number of tokens, and must draw exactly that many for each sample of each prompt.
    """
    tokens = 4 if setup.is_small else max_tokens
    prompt_tokens = 8 if setup.is_small else _PROMPT_TOKENS
    speeds = {}
    for rows in (48, 512):
        prompts = torch.randint(6, 260, (rows // _SAMPLES_PER_PROMPT, prompt_tokens))
        generate(prompts.flip(1).tolist(), min(8, tokens))  # This warms up, on prompts that no cache can reuse.
        speeds[f"rows {rows}"] = rows * tokens / time_call(setup, lambda ids=prompts: generate(ids.tolist(), tokens))
    return speeds


def batch_and_peak(setup: Setup, settings: dict[str, Any]) -> dict[str, Any]:
    """Return the batch's shape, as in "8 x 6 x 3584", and on a GPU the peak of allocated memory."""
    batch = " x ".join(str(settings[name]) for name in ("prompts_per_step", "num_generations", "max_completion_length"))
    return {"batch": batch} if setup.is_small else {"batch": batch, "peak": torch.cuda.max_memory_allocated() / 1e9}


def aapo_arm(setup: Setup, model: str, tokens: int, card_gb: int = 24, **changes: Any) -> dict[str, Any]:
    """Time aapo's second training step and then its sampling alone, on a random model of one of `shapes.REAL`."""
    shapes.require_gb(setup, card_gb)
    settings = shapes.settings_for(setup, model, PROMPTS, GROUP, tokens, _PROMPT_TOKENS, **changes)
    with shapes.stepping(settings) as (trainer, step):
        step()  # The first step also tests the kernels and loads the reference.
        metrics = step()
        measured = {name: metrics[f"{name}_seconds"] for name in ("step", "sampling", "reference", "reward", "update")}
        measured |= {**batch_and_peak(setup, settings), "estimate": trainer.memory_plan.memory.peak / 1e9}
        sampler = trainer.pipeline.worker.sampler

        def generate(prompts: list[list[int]], tokens: int) -> None:
            seeds = range(len(prompts) * _SAMPLES_PER_PROMPT)
            requests = [SamplingRequest(ids, seeds[index :: len(prompts)], tokens) for index, ids in enumerate(prompts)]
            sample(sampler, requests, SamplingParams(settings["temperature"], 1.0, 0, end_ids=()))

        trainer.pipeline.worker.load_policy(trainer.progress.step, trainer.policy.weights())
        measured |= sampling_speeds(setup, generate, min(tokens, 256))
        trainer.pipeline.worker.weight_sync.release()
        if model == "1.5b":
            measured["floor"] = step_floor(
                setup, trainer.policy.model, settings, trainer.plan.data.longest_prompt, metrics
            )
    return measured


def step_floor(
    setup: Setup, model: PreTrainedModel, settings: dict[str, Any], prompt_tokens: int, metrics: dict[str, Any]
) -> dict[str, float]:
    """Return the seconds that a step's arithmetic and memory traffic would take at this device's measured rates."""
    size = 512 if setup.is_small else 8192
    matrix = torch.randn(size, size, device=setup.device, dtype=model.dtype)
    source, target = (matrix.new_zeros(4 * size * size) for _ in range(2))
    flops = 2 * size**3 / median(time_call(setup, lambda: matrix @ matrix) for _ in range(21))
    bandwidth = 2 * source.nbytes / median(time_call(setup, lambda: target.copy_(source)) for _ in range(21))

    config = model.config
    prompts = settings["prompts_per_step"]
    rows = prompts * settings["num_generations"]
    length = round(metrics["sampled_tokens"] / rows)
    weights = model.num_parameters() - model.get_input_embeddings().weight.numel()  # Embeddings are only looked up.

    def forward_flops(tokens: int, context: float) -> float:
        return tokens * (2 * weights + 4 * config.num_hidden_layers * config.hidden_size * context)

    def decoding_seconds(position: int) -> float:
        cache = (prompts * prompt_tokens + rows * position) * cache_bytes_per_token(config, model.dtype)
        memory_seconds = (weights * model.dtype.itemsize + cache) / bandwidth
        return max(memory_seconds, forward_flops(rows, prompt_tokens + position) / flops)

    prefill_flops = forward_flops(prompts * prompt_tokens, prompt_tokens / 2)
    return {
        "sampling": prefill_flops / flops + sum(decoding_seconds(position) for position in range(1, length)),
        "update": 3 * (prefill_flops + forward_flops(rows * length, prompt_tokens + length / 2)) / flops,
        "flops": flops,
        "bandwidth": bandwidth,
    }


def _paper_settings(setup: Setup) -> dict[str, Any]:
    """Return the settings of the paper's 1.5B run, or skip the arm if the GPU is too small for it."""
    shapes.require_gb(setup, 24)
    return shapes.settings_for(setup, "1.5b", PROMPTS, GROUP, PAPER_TOKENS, _PROMPT_TOKENS)


def _chats(settings: dict[str, Any]) -> list[list[dict[str, str]]]:
    return [[{"role": "user", "content": row["question"]}] for row in settings["dataset"]]


def _has_large_memory(setup: Setup) -> bool:
    """Return whether two of the paper's sequences fit in a pass without gradient checkpointing."""
    return setup.is_small or torch.cuda.get_device_properties(0).total_memory > 70e9


@without_cudnn_attention()  # cuDNN makes a new plan for each length, which would slow `generate` down.
def plain_arm(setup: Setup) -> dict[str, Any]:
    """Time transformers' `generate` and a padded update. This arm keeps no float32 weights, which favours it."""
    settings = _paper_settings(setup)
    model = AutoModelForCausalLM.from_pretrained(settings["model"], dtype=settings["dtype"]).to(setup.device)
    if not _has_large_memory(setup):
        model.gradient_checkpointing_enable()
    optimiser = torch.optim.AdamW(model.parameters(), 1e-6, fused=True)
    temperature = settings["temperature"]
    sampled = torch.empty(0)  # `generate` stores its last batch here, for `update`.

    def generate(prompts: list[list[int]], tokens: int, group: int = _SAMPLES_PER_PROMPT) -> None:
        nonlocal sampled
        ids = torch.tensor(prompts, device=setup.device).repeat_interleave(group, 0)
        options = {"do_sample": True, "temperature": temperature, "top_k": 0, "eos_token_id": None, "pad_token_id": 0}
        sampled = model.eval().generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=tokens, **options)

    def update(tokens: int) -> None:
        for ids in sampled.split(2 if _has_large_memory(setup) else 1):
            logits = model.train()(ids[:, :-1], use_cache=False, logits_to_keep=tokens).logits / temperature
            losses = torch.nn.functional.cross_entropy(
                logits.flatten(0, 1), ids[:, -tokens:].flatten(), reduction="none"
            )
            advantages = torch.randn(len(ids), 1, device=setup.device)
            ((losses.view(len(ids), -1) * advantages).sum() / sampled.numel()).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        optimiser.zero_grad()

    measured = sampling_speeds(setup, generate)
    tokens = settings["max_completion_length"]
    tokenizer = AutoTokenizer.from_pretrained(settings["model"])
    chats = _chats(settings)[: settings["prompts_per_step"]]
    prompts = tokenizer.apply_chat_template(chats, add_generation_prompt=True)
    measured["sampling"] = time_call(setup, lambda: generate(prompts["input_ids"], tokens, settings["num_generations"]))
    measured["update"] = time_call(setup, lambda: update(tokens))
    return {**measured, "step": measured["sampling"] + measured["update"], **batch_and_peak(setup, settings)}


def vllm_arm(setup: Setup) -> dict[str, Any]:
    """Time vLLM's sampling."""
    if setup.is_small:
        raise Skipped("'make bench' times the CPU build")
    from vllm import LLM, SamplingParams

    settings = _paper_settings(setup)
    options = {"max_model_len": 1024, "max_num_seqs": 512, "gpu_memory_utilization": 0.8, "skip_tokenizer_init": True}
    llm = LLM(settings["model"], dtype=settings["dtype"], **options)

    def generate(prompts: list[list[int]], tokens: int) -> None:
        options = {"temperature": settings["temperature"], "ignore_eos": True, "detokenize": False, "logprobs": 0}
        parameters = SamplingParams(n=_SAMPLES_PER_PROMPT, max_tokens=tokens, **options)
        llm.generate([{"prompt_token_ids": ids} for ids in prompts], parameters, use_tqdm=False)

    return sampling_speeds(setup, generate)


@without_cudnn_attention()
def trl_arm(setup: Setup) -> dict[str, Any]:
    """Time a step of TRL's `GRPOTrainer`. It uses colocated vLLM if that is installed, its fastest on one GPU."""
    from datasets import Dataset
    from transformers import TrainerCallback
    from trl import GRPOConfig, GRPOTrainer

    settings = _paper_settings(setup)
    use_vllm = not setup.is_small and bool(find_spec("vllm"))
    per_pass = 2 if _has_large_memory(setup) else 1
    times = []

    class StepTimer(TrainerCallback):
        def on_step_begin(self, *_: Any, **__: Any) -> None:
            torch.get_device_module(setup.device).synchronize()
            times.append(time.perf_counter())

        on_step_end = on_step_begin

    config = GRPOConfig(
        **{name: settings[name] for name in ("output_dir", "num_generations", "max_completion_length", "temperature")},
        per_device_train_batch_size=per_pass,
        gradient_accumulation_steps=settings["prompts_per_step"] * settings["num_generations"] // per_pass,
        max_steps=2 if use_vllm else 1,  # vLLM compiles in its first step. One step of `generate` takes minutes.
        gradient_checkpointing=not _has_large_memory(setup),
        bf16=settings["dtype"] == "bfloat16",
        model_init_kwargs={"dtype": settings["dtype"]},
        use_vllm=use_vllm,
        vllm_mode="colocate",
        vllm_max_model_length=PAPER_TOKENS + 2 * _PROMPT_TOKENS,
        use_cpu=setup.is_small,
        save_strategy="no",
        report_to="none",
    )
    data = Dataset.from_dict({"prompt": _chats(settings)})
    GRPOTrainer(settings["model"], shapes.arbitrary_reward, config, train_dataset=data, callbacks=[StepTimer()]).train()
    return {"step": times[-1] - times[-2], **batch_and_peak(setup, settings)}
