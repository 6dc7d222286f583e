"""The arms of `make bench-gpu`. Each returns its measurements, in seconds, tokens a second and gigabytes."""

import time
from collections.abc import Callable
from importlib.util import find_spec
from statistics import median
from typing import Any

import torch
from support import shapes
from support.isolated import Setup, Skipped, require
from transformers import AutoModelForCausalLM, AutoTokenizer

from aapo.devices.selection import without_cudnn_attention
from aapo.sampling.native.budget import cache_bytes_per_token
from aapo.sampling.types import SamplingParams, SamplingRequest, sample

PROMPTS, GROUP, PAPER_TOKENS = 8, 6, 3584
_PROMPT_TOKENS = 128
_SAMPLES_OF_A_PROMPT = 8  # where only sampling is timed


def timed(setup: Setup, work: Callable[[], object]) -> float:
    wait = torch.get_device_module(setup.device).synchronize
    wait()
    start = time.perf_counter()
    work()
    wait()
    return time.perf_counter() - start


def sampling_speeds(setup: Setup, draw: Callable[[list[list[int]], int], object], most: int = 256) -> dict[str, float]:
    """`draw` takes prompts and a number of tokens, and draws exactly so many for each sample of each prompt."""
    tokens, speeds = 4 if setup.is_small else most, {}
    for rows in (48, 512):
        prompts = torch.randint(6, 260, (rows // _SAMPLES_OF_A_PROMPT, 8 if setup.is_small else _PROMPT_TOKENS))
        draw(prompts.flip(1).tolist(), min(8, tokens))  # a warm-up, on prompts that a prefix cache cannot reuse
        speeds[f"rows {rows}"] = rows * tokens / timed(setup, lambda ids=prompts: draw(ids.tolist(), tokens))
    return speeds


def batch_and_peak(setup: Setup, settings: dict[str, Any]) -> dict[str, Any]:
    batch = " x ".join(str(settings[name]) for name in ("prompts_per_step", "num_generations", "max_completion_length"))
    return {"batch": batch} if setup.is_small else {"batch": batch, "peak": torch.cuda.max_memory_allocated() / 1e9}


def aapo_arm(setup: Setup, model: str, tokens: int, card_gb: int = 24, **changes: Any) -> dict[str, Any]:
    shapes.require_gb(setup, card_gb)
    settings = shapes.settings_for(setup, model, PROMPTS, GROUP, tokens, _PROMPT_TOKENS, **changes)
    with shapes.stepping(settings) as (trainer, step):
        step()  # it also tries the kernels and loads the reference
        metrics = step()
        found = {name: metrics[f"{name}_seconds"] for name in ("step", "sampling", "reference", "reward", "update")}
        found |= {**batch_and_peak(setup, settings), "estimate": trainer.memory_plan.memory.peak / 1e9}
        sampler = trainer.sampler

        def draw(prompts: list[list[int]], tokens: int) -> None:
            seeds = range(len(prompts) * _SAMPLES_OF_A_PROMPT)
            requests = [SamplingRequest(ids, seeds[at :: len(prompts)], tokens) for at, ids in enumerate(prompts)]
            sample(sampler, requests, SamplingParams(settings["temperature"], 1.0, 0, end_ids=()))

        trainer.send_policy_to_sampler()
        found |= sampling_speeds(setup, draw, min(tokens, 256))
        trainer.weight_sync.release()
        if model == "1.5b":
            found["floor"] = floor(setup, trainer.policy.model, settings, trainer.plan.data.longest_prompt, metrics)
    return found


def floor(setup: Setup, model: Any, settings: dict[str, Any], prompt: int, metrics: dict[str, Any]) -> dict[str, float]:
    """The seconds that a step's arithmetic and memory traffic take at the best rates that this device shows."""
    size = 512 if setup.is_small else 8192
    matrix = torch.randn(size, size, device=setup.device, dtype=model.dtype)
    source, target = (matrix.new_zeros(4 * size * size) for _ in range(2))
    flops = 2 * size**3 / median(timed(setup, lambda: matrix @ matrix) for _ in range(21))
    bandwidth = 2 * source.nbytes / median(timed(setup, lambda: target.copy_(source)) for _ in range(21))

    config, prompts = model.config, settings["prompts_per_step"]
    rows = prompts * settings["num_generations"]
    length = round(metrics["sampled_tokens"] / rows)
    weights = model.num_parameters() - model.get_input_embeddings().weight.numel()  # those that a token multiplies

    def forward_flops(tokens: int, context: float) -> float:
        return tokens * (2 * weights + 4 * config.num_hidden_layers * config.hidden_size * context)

    def decoding_seconds(position: int) -> float:
        cache = (prompts * prompt + rows * position) * cache_bytes_per_token(config, model.dtype)
        return max((weights * model.dtype.itemsize + cache) / bandwidth, forward_flops(rows, prompt + position) / flops)

    reading = forward_flops(prompts * prompt, prompt / 2)
    return {
        "sampling": reading / flops + sum(map(decoding_seconds, range(1, length))),
        "update": 3 * (reading + forward_flops(rows * length, prompt + length / 2)) / flops,
        "flops": flops,
        "bandwidth": bandwidth,
    }


def _paper_settings(setup: Setup) -> dict[str, Any]:
    shapes.require_gb(setup, 24)
    return shapes.settings_for(setup, "1.5b", PROMPTS, GROUP, PAPER_TOKENS, _PROMPT_TOKENS)


def _chats(settings: dict[str, Any]) -> list[list[dict[str, str]]]:
    return [[{"role": "user", "content": row["question"]}] for row in settings["dataset"]]


def _is_roomy(setup: Setup) -> bool:
    """Whether two of the paper's sequences fit in a pass without gradient checkpointing."""
    return setup.is_small or torch.cuda.get_device_properties(0).total_memory > 70e9


@without_cudnn_attention()  # it plans anew for each length, which would slow `generate` down
def plain_arm(setup: Setup) -> dict[str, Any]:
    """transformers' `generate` and a padded update. It keeps no float32 weights, which favours it."""
    settings = _paper_settings(setup)
    model = AutoModelForCausalLM.from_pretrained(settings["model"], dtype=settings["dtype"]).to(setup.device)
    if not _is_roomy(setup):
        model.gradient_checkpointing_enable()
    optimiser, temperature = torch.optim.AdamW(model.parameters(), 1e-6, fused=True), settings["temperature"]
    drawn: list[torch.Tensor] = []

    def draw(prompts: list[list[int]], tokens: int, group: int = _SAMPLES_OF_A_PROMPT) -> None:
        ids = torch.tensor(prompts, device=setup.device).repeat_interleave(group, 0)
        options = {"do_sample": True, "temperature": temperature, "top_k": 0, "eos_token_id": None, "pad_token_id": 0}
        drawn[:] = [model.eval().generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=tokens, **options)]

    def update(tokens: int) -> None:
        for ids in drawn[0].split(2 if _is_roomy(setup) else 1):
            logits = model.train()(ids[:, :-1], use_cache=False, logits_to_keep=tokens).logits / temperature
            losses = torch.nn.functional.cross_entropy(
                logits.flatten(0, 1), ids[:, -tokens:].flatten(), reduction="none"
            )
            advantages = torch.randn(len(ids), 1, device=setup.device)
            ((losses.view(len(ids), -1) * advantages).sum() / drawn[0].numel()).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        optimiser.zero_grad()

    found, tokens = sampling_speeds(setup, draw), settings["max_completion_length"]
    tokenizer, chats = AutoTokenizer.from_pretrained(settings["model"]), _chats(settings)
    prompts = tokenizer.apply_chat_template(chats[: settings["prompts_per_step"]], add_generation_prompt=True)
    found["sampling"] = timed(setup, lambda: draw(prompts["input_ids"], tokens, settings["num_generations"]))
    found["update"] = timed(setup, lambda: update(tokens))
    return {**found, "step": found["sampling"] + found["update"], **batch_and_peak(setup, settings)}


def vllm_arm(setup: Setup) -> dict[str, Any]:
    require("vllm")
    if setup.is_small:
        raise Skipped("'make bench' times the CPU build")
    from vllm import LLM, SamplingParams

    settings = _paper_settings(setup)
    options = {"max_model_len": 1024, "max_num_seqs": 512, "gpu_memory_utilization": 0.8, "skip_tokenizer_init": True}
    llm = LLM(settings["model"], dtype=settings["dtype"], **options)

    def draw(prompts: list[list[int]], tokens: int) -> None:
        options = {"temperature": settings["temperature"], "ignore_eos": True, "detokenize": False, "logprobs": 0}
        parameters = SamplingParams(n=_SAMPLES_OF_A_PROMPT, max_tokens=tokens, **options)
        llm.generate([{"prompt_token_ids": ids} for ids in prompts], parameters, use_tqdm=False)

    return sampling_speeds(setup, draw)


@without_cudnn_attention()
def trl_arm(setup: Setup) -> dict[str, Any]:
    """With vLLM in the same process if it is installed, which is TRL's fastest on one GPU."""
    require("trl")
    from datasets import Dataset
    from transformers import TrainerCallback
    from trl import GRPOConfig, GRPOTrainer

    settings, use_vllm = _paper_settings(setup), not setup.is_small and bool(find_spec("vllm"))
    per_pass, times = 2 if _is_roomy(setup) else 1, []

    class Clock(TrainerCallback):
        def on_step_begin(self, *_: Any, **__: Any) -> None:
            torch.get_device_module(setup.device).synchronize()
            times.append(time.perf_counter())

        on_step_end = on_step_begin

    config = GRPOConfig(
        **{name: settings[name] for name in ("output_dir", "num_generations", "max_completion_length", "temperature")},
        per_device_train_batch_size=per_pass,
        gradient_accumulation_steps=settings["prompts_per_step"] * settings["num_generations"] // per_pass,
        max_steps=2 if use_vllm else 1,  # vLLM compiles in its first step, while one step of `generate` takes minutes
        gradient_checkpointing=not _is_roomy(setup),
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
    GRPOTrainer(settings["model"], shapes.arbitrary_reward, config, train_dataset=data, callbacks=[Clock()]).train()
    return {"step": times[-1] - times[-2], **batch_and_peak(setup, settings)}
