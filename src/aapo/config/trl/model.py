"""Translating what a TRL recipe says about the model: its precision, its LoRA adapter and its sampler."""

from typing import Any

from aapo.config.trl.translation import Translation

# Some forks use the names of peft's LoraConfig.
_PEFT_NAMES = ("r", "bias", "target_modules", "modules_to_save", "task_type")
# These keys of model_init_kwargs are read as if they were top-level keys of these names.
_INIT_ARGUMENTS = {"revision": "model_revision", "torch_dtype": "torch_dtype", "dtype": "dtype"}
_INIT_ARGUMENTS |= {name: name for name in ("trust_remote_code", "attn_implementation", "use_cache")}


def translate_model(recipe: Translation) -> None:
    """Translate the keys that say how the model is loaded, adapted, sampled from and sharded."""
    for name, value in recipe.pop("model_init_kwargs", dict[str, Any], {}).items():
        if name == "quantization_config":
            recipe.pending |= quantisation_keys(value)
        elif value is not None:
            recipe.pending[_INIT_ARGUMENTS.get(name, f"model_init_kwargs.{name}")] = value
    _translate_precision(recipe)
    _translate_quantisation(recipe)
    _translate_lora(recipe)
    _translate_sampler(recipe)
    if recipe.pop("use_cpu", bool, unless="device"):
        recipe.translated["device"] = "cpu"
    sharding = recipe.pending.get("fsdp")
    if isinstance(sharding, str | list) and ("shard" in str(sharding) or not sharding):
        recipe.pending["fsdp"] = bool(sharding) and "no_shard" not in sharding


def quantisation_keys(config: Any) -> dict[str, Any]:
    """Convert a `BitsAndBytesConfig` or its dictionary to a recipe's flat keys, such as load_in_4bit.

    None gives no keys. A config that asks for neither 4 nor 8 bits is returned under quantization_config, which is
    later refused as unknown.
    """
    given = config.to_dict() if hasattr(config, "to_dict") else config
    if not (isinstance(given, dict) and (given.get("load_in_4bit") or given.get("load_in_8bit"))):
        return {} if config is None else {"quantization_config": given}
    names = ("load_in_4bit", "load_in_8bit", "bnb_4bit_quant_type", "bnb_4bit_use_double_quant")
    return {name: given[name] for name in names if name in given}


def _translate_precision(recipe: Translation) -> None:
    """Turn bf16, fp16 and the dtype in which TRL loads the weights into `dtype`.

    fp16 gives float16. Otherwise bf16 or bfloat16 weights give bfloat16, and bf16: false gives float32. In any other
    case `dtype` stays unset, with a note, even if the weights are float32 or float16.
    """
    stored = [str(recipe.pending.pop(name, None)).removeprefix("torch.") for name in ("torch_dtype", "dtype")]
    bf16 = recipe.pop("bf16", bool, unless="dtype")
    if bf16 is not None or "bfloat16" in stored:
        recipe.translated["dtype"] = "bfloat16" if bf16 or "bfloat16" in stored else "float32"
    if recipe.pop("fp16", bool, unless="dtype"):
        recipe.translated["dtype"] = "float16"
    if "float32" in stored and "dtype" not in recipe.effective:
        recipe.notes.append(
            "The recipe asks for float32 weights. As in TRL, training still uses bfloat16 mixed precision where the "
            "hardware supports it. Add bf16: false to compute in float32."
        )
    else:
        recipe.note_default(
            "dtype", "auto, which is bfloat16 where the hardware has it", "TRL's default is bf16 anywhere"
        )


def _translate_quantisation(recipe: Translation) -> None:
    """Remove load_in_8bit and the bnb_* keys, and record an error for 8 bits or for a 4-bit type other than nf4.

    load_in_4bit stays pending. If the user overrides it, 8 bits are no error.
    """
    if recipe.pop("load_in_8bit", bool, unless="load_in_4bit"):
        recipe.add_error("load_in_8bit is not offered. Set load_in_4bit, to true or false.", unless="load_in_4bit")
    if recipe.peek("load_in_4bit", bool, False):
        quant_type = recipe.pending.pop("bnb_4bit_quant_type", "nf4")
        if quant_type != "nf4":
            recipe.add_error(f"bnb_4bit_quant_type: {quant_type} is not offered. Set it to nf4.")
        if not any(recipe.pop(name, bool) for name in ("use_bnb_nested_quant", "bnb_4bit_use_double_quant")):
            recipe.notes.append("The 4-bit blocks' scales are quantised too, as with use_bnb_nested_quant on.")
    recipe.ignore_where(lambda name: name.startswith(("bnb_", "use_bnb_")))


def _translate_lora(recipe: Translation) -> None:
    """Turn use_peft and its keys into the `lora_*` settings. Without use_peft, those keys have no effect."""
    pending = recipe.pending
    if not recipe.pop("use_peft", bool, unless="lora_r"):
        recipe.ignore_where(lambda name: name.startswith("lora_") or name in (*_PEFT_NAMES, "use_rslora", "use_dora"))
        return
    for name in _PEFT_NAMES:
        if name in pending and f"lora_{name}" not in pending:
            pending[f"lora_{name}"] = pending.pop(name)
    recipe.ignore(*_PEFT_NAMES)
    pending.setdefault("lora_r", 16)
    if pending.pop("lora_task_type", "CAUSAL_LM") != "CAUSAL_LM":
        recipe.add_error("lora_task_type: only CAUSAL_LM is offered. Remove it.")
    if pending.get("disable_dropout") is True:
        pending["lora_dropout"] = 0.0
    recipe.note_default("lora_dropout", 0, "TRL's default is 0.05")

    options = {name: recipe.pop(name, bool, unless="lora_options") for name in ("use_rslora", "use_dora")}
    for name in ("modules_to_save", "target_parameters"):
        given = recipe.pop(f"lora_{name}", list[str] | str, unless="lora_options")
        options[name] = [given] if isinstance(given, str) else given
    options = {name: value for name, value in options.items() if value}
    if "lora_target_modules" not in recipe.effective:
        options["target_modules"] = None
        recipe.notes.append("LoRA adapts the layers that peft chooses for the model's family, as in TRL.")
    recipe.translated["lora_options"] = options | recipe.pop("lora_options", dict[str, Any], {}, unless="lora_options")


def _translate_sampler(recipe: Translation) -> None:
    """Turn a top_k of -1 into 0 and the recipe's use_vllm: true into "auto", and note where vLLM's defaults differ.

    vllm_gpu_memory_utilization is ignored if the recipe gives vLLM a device or a server of its own.
    """
    pending = recipe.pending
    if pending.get("top_k") == -1:  # This is how vLLM turns it off.
        pending["top_k"] = 0
    if pending.get("use_vllm") is True and "use_vllm" not in recipe.overrides:
        pending["use_vllm"] = "auto"
        recipe.notes.append("use_vllm is auto: vLLM samples, in this process, if it is installed and serves the model.")
    if recipe.effective.get("use_vllm"):
        recipe.note_default("vllm_gpu_memory_utilization", 0.4, "TRL's default is 0.3")
        if "vllm_importance_sampling_correction" not in pending:
            recipe.note_default("importance_weight_cap", "off", "TRL corrects for vLLM's probabilities by default")
    if "vllm_device" in pending or pending.get("vllm_mode") == "server":
        recipe.ignore("vllm_gpu_memory_utilization")  # There it is the share of a GPU that vLLM has to itself.
