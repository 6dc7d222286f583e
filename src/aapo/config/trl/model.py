"""What a TRL recipe says of the model: its precision, its adapter and its sampler."""

from typing import Any

from aapo.config.trl.draft import Draft

# Some forks use the names of peft's LoraConfig.
_PEFT_NAMES = ("r", "bias", "target_modules", "modules_to_save", "task_type")
_INIT_ARGUMENTS = {"revision": "model_revision", "torch_dtype": "torch_dtype", "dtype": "dtype"}
_INIT_ARGUMENTS |= {name: name for name in ("trust_remote_code", "attn_implementation", "use_cache")}


def read_model(draft: Draft) -> None:
    for name, value in draft.take("model_init_kwargs", dict[str, Any], {}).items():
        draft.left[_INIT_ARGUMENTS.get(name, f"model_init_kwargs.{name}")] = value
    _precision(draft)
    _quantisation(draft)
    _adapter(draft)
    _sampler(draft)
    if draft.take("use_cpu", bool, unless="device"):
        draft.values["device"] = "cpu"
    if isinstance(sharding := draft.left.get("fsdp"), str | list) and ("shard" in str(sharding) or not sharding):
        draft.left["fsdp"] = bool(sharding) and "no_shard" not in sharding


def _precision(draft: Draft) -> None:
    stored = [draft.left.pop(name, None) for name in ("torch_dtype", "dtype")]
    bf16 = draft.take("bf16", bool, unless="dtype")
    if bf16 is not None or "bfloat16" in stored:
        draft.values["dtype"] = "bfloat16" if bf16 or "bfloat16" in stored else "float32"
    if draft.take("fp16", bool, unless="dtype"):
        draft.values["dtype"] = "float16"
    if "float32" in stored and "dtype" not in draft.settings:
        draft.notes.append(
            "The recipe asks for float32 weights. As in TRL, training still uses bfloat16 mixed precision where the "
            "hardware supports it. Add bf16: false to compute in float32."
        )
    else:
        draft.assume("dtype", "auto, which is bfloat16 where the hardware has it", "TRL's default is bf16 anywhere")


def _quantisation(draft: Draft) -> None:
    if draft.take("load_in_8bit", bool, unless="load_in_4bit"):
        draft.refuse("load_in_8bit is not offered. Set load_in_4bit, to true or false.", unless="load_in_4bit")
    if draft.peek("load_in_4bit", bool, False):
        if (kind := draft.left.pop("bnb_4bit_quant_type", "nf4")) != "nf4":
            draft.refuse(f"bnb_4bit_quant_type: {kind} is not offered. Remove it to train on nf4.")
        if not any(draft.take(name, bool) for name in ("use_bnb_nested_quant", "bnb_4bit_use_double_quant")):
            draft.notes.append("The 4-bit blocks' scales are quantised too, as with use_bnb_nested_quant on.")
    draft.skip(lambda name: name.startswith(("bnb_", "use_bnb_")))


def _adapter(draft: Draft) -> None:
    left = draft.left
    if not draft.take("use_peft", bool, unless="lora_r"):
        draft.skip(lambda name: name.startswith("lora_") or name in (*_PEFT_NAMES, "use_rslora", "use_dora"))
        return
    for name in _PEFT_NAMES:
        if name in left and f"lora_{name}" not in left:
            left[f"lora_{name}"] = left.pop(name)
    draft.skip(lambda name: name in _PEFT_NAMES)
    left.setdefault("lora_r", 16)
    if left.pop("lora_task_type", "CAUSAL_LM") != "CAUSAL_LM":
        draft.refuse("lora_task_type: only CAUSAL_LM is offered. Remove it.")
    if left.get("disable_dropout") is True:
        left["lora_dropout"] = 0.0
    draft.assume("lora_dropout", 0, "TRL's default is 0.05")

    options = {name: draft.take(name, bool, unless="lora_options") for name in ("use_rslora", "use_dora")}
    for name in ("modules_to_save", "target_parameters"):
        given = draft.take(f"lora_{name}", list[str] | str, unless="lora_options")
        options[name] = [given] if isinstance(given, str) else given
    options = {name: value for name, value in options.items() if value}
    if "lora_target_modules" not in draft.settings:
        options["target_modules"] = None
        draft.notes.append("LoRA adapts the layers that peft chooses for the model's family, as in TRL.")
    draft.values["lora_options"] = options | draft.take("lora_options", dict[str, Any], {}, unless="lora_options")


def _sampler(draft: Draft) -> None:
    left = draft.left
    if left.get("top_k") == -1:  # vLLM's way to say all
        left["top_k"] = 0
    if left.get("use_vllm") is True and "use_vllm" not in draft.overrides:
        left["use_vllm"] = "auto"
        draft.notes.append("use_vllm is auto: vLLM samples, in this process, if it is installed and serves the model.")
    if draft.settings.get("use_vllm"):
        draft.assume("vllm_gpu_memory_utilization", 0.4, "TRL's default is 0.3")
        if "vllm_importance_sampling_correction" not in left:
            draft.assume("importance_weight_cap", "off", "TRL corrects for vLLM's probabilities by default")
    if "vllm_device" in left or left.get("vllm_mode") == "server":
        draft.skip(lambda name: name == "vllm_gpu_memory_utilization")  # the share of a GPU that vLLM had to itself
