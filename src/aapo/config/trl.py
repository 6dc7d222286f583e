"""Reading a TRL or open-r1 GRPO recipe: map what can be, list what does not apply, refuse the rest."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aapo.config.training import TrainSettings
from aapo.console import notice
from aapo.errors import AapoError, did_you_mean

_SIGNS = {"model_name_or_path", "dataset_name", "per_device_train_batch_size", "gradient_accumulation_steps"}
_RENAMED = {
    "model_name_or_path": "model",
    "dataset_name": "dataset",
    "dataset_train_split": "dataset_split",
    "dataset_prompt_column": "question_column",
}
_REWARDS = {"accuracy_lv35": "accuracy", "accuracy_reward": "accuracy"}
_NORMALISERS = {"grpo": "completion_length", "dapo": "step_tokens", "dr_grpo": "max_length"}
_TRL_DEFAULTS = {"lr_scheduler_type": "linear", "num_train_epochs": 3, "gradient_checkpointing": True}

# They steer TRL's logging, publishing, evaluation or speed, and not what is learnt.
_IRRELEVANT_PREFIXES = ("hub_", "push_to_hub", "log", "wandb_", "dataloader_", "vllm_", "ds3_", "ddp_", "torch_compile")
_IRRELEVANT = {"attn_implementation", "bf16_full_eval", "dataset_test_split", "deepspeed", "disable_dropout"}
_IRRELEVANT |= {"disable_tqdm", "do_eval", "do_train", "eval_on_start", "eval_strategy", "fsdp_config"}
_IRRELEVANT |= {"gradient_checkpointing_kwargs", "num_completions_to_print", "overwrite_output_dir", "padding_free"}
_IRRELEVANT |= {"per_device_eval_batch_size", "remove_unused_columns", "run_name", "save_only_model", "tf32"}
_IRRELEVANT |= {"use_liger_kernel", "use_transformers_continuous_batching", "use_transformers_paged"}

# We have no such feature, so only these values, which turn it off, are accepted.
_NEUTRAL: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(["fp16", "load_in_4bit", "load_in_8bit", "sync_ref_model", "use_dora", "use_rslora"], (False,)),
    **dict.fromkeys(["chat_template", "delta", "generation_kwargs", "lora_modules_to_save"], ()),
    **dict.fromkeys(["off_policy_mask_threshold", "resume_from_checkpoint", "vllm_structured_outputs_regex"], ()),
    **dict.fromkeys(["entropy_coef", "lora_dropout", "min_p"], (0,)),
    **dict.fromkeys(["repetition_penalty", "top_entropy_quantile"], (1,)),
    "importance_sampling_level": ("token",),
    "lora_task_type": ("CAUSAL_LM",),
    "multi_objective_aggregation": ("sum_then_normalize",),
    "optim": ("adamw_torch", "adamw_torch_fused"),
    "use_bias_correction_kl": (False,),
    "vllm_importance_sampling_correction": (False,),
}


def is_trl_recipe(values: Mapping[str, Any]) -> bool:
    return bool(_SIGNS & values.keys())


def from_trl(recipe: Mapping[str, Any], overrides: Mapping[str, Any], origin: str) -> dict[str, Any]:
    conversion = _Conversion(recipe, overrides)
    try:
        conversion.batch()
        conversion.objective(Path(origin).stem)
        conversion.schedule()
        conversion.model()
        conversion.the_rest()
    except (TypeError, ValueError, ZeroDivisionError) as error:
        raise AapoError(f"{origin} is a TRL recipe with a value of the wrong kind ({error}). Mend it.") from None
    if conversion.refused:
        lines = "".join(f"\n  {line}" for line in conversion.refused)
        raise AapoError(f"{origin} is a TRL recipe, and these would change training without your knowing:{lines}")
    notice(f"{origin} is read as a TRL recipe." + "".join(f"\n  {line}" for line in conversion.notes))
    return conversion.values


class _Conversion:
    """Each method takes its settings out of `left`."""

    def __init__(self, recipe: Mapping[str, Any], overrides: Mapping[str, Any]) -> None:
        self.left = {**_TRL_DEFAULTS, **{name: value for name, value in recipe.items() if value is not None}}
        self.overrides = overrides
        self.values: dict[str, Any] = {}
        self.notes: list[str] = []
        self.refused: list[str] = []
        self.unused: list[str] = []

    def batch(self) -> None:
        left = self.left
        in_recipe = left.pop("num_processes", 1)
        ranks = int(os.environ.get("WORLD_SIZE") or self.overrides.get("num_processes") or in_recipe)
        per_pass = int(left.pop("per_device_train_batch_size", 8)) * ranks
        passes, group = int(left.pop("gradient_accumulation_steps", 1)), int(left.get("num_generations", 8))
        for name, neutral in [("steps_per_generation", passes), ("generation_batch_size", per_pass * passes)]:
            if left.pop(name, neutral) != neutral:
                self.refused.append(f"{name}: each batch of samples makes one step here. Remove it.")
        if "prompts_per_step" in self.overrides:
            return
        if per_pass * passes % group:
            self.refused.append(f"A batch of {per_pass * passes} is not whole groups of {group}. Set prompts_per_step.")
        self.values["prompts_per_step"] = per_pass * passes // group
        self.notes.append(
            f"prompts_per_step is {per_pass * passes // group}: {per_pass // ranks} a device x {passes} accumulation "
            f"steps x {ranks} processes / {group} generations. Set it if the original ran on more devices."
        )

    def objective(self, file_name: str) -> None:
        left = self.left
        # The AAPO authors' files say which algorithm they are for only by their name.
        algorithm = self.overrides.get("algorithm", left.pop("algorithm", "aapo" * ("aapo" in file_name.lower())))
        if algorithm:
            self.values["algorithm"] = algorithm
            self.notes.append(f"The algorithm is {algorithm}, with its own loss. Set algorithm to change it.")
            for name in ("loss_type", "beta", "epsilon", "epsilon_high"):
                if name in left and (name == "loss_type" or algorithm in ("aapo", "gpg")):
                    del left[name]
                    self.unused.append(name)
        else:
            kind, beta = left.pop("loss_type", "dapo"), left.pop("beta", 0.0)
            if kind not in _NORMALISERS:
                self.refused.append(f"loss_type: {kind} is not offered. Use one of {', '.join(_NORMALISERS)}.")
            self.values |= {"algorithm": "grpo", "normaliser": _NORMALISERS.get(kind), "beta": beta}
            self.notes.append(f"The loss is TRL's {kind} with beta {beta}; its defaults today are dapo and 0.")
            if float(beta) and "use_bias_correction_kl" not in left:
                self.notes.append("The KL term is plain k3, as in TRL with use_bias_correction_kl off.")
        if int(left.get("num_iterations", 1)) > 1:
            self.notes.append("A step here is a batch with all its num_iterations updates; TRL counts each update.")
        rewards = left.pop("reward_funcs", ["accuracy"])
        self.values["reward_funcs"] = (
            [_REWARDS.get(name, name) for name in rewards] if isinstance(rewards, list) else rewards
        )
        if {"format", "cosine"} & set(self.values["reward_funcs"]):
            self.notes.append("format and cosine are the paper's: format asks only for </think>, cosine counts tokens.")

    def schedule(self) -> None:
        left = self.left
        if int(left.get("max_steps", -1)) < 0:
            left.pop("max_steps", None)
        kind, options = left.pop("lr_scheduler_type"), dict(left.pop("lr_scheduler_kwargs", {}))
        warmup = float(left.pop("warmup_steps", 0))
        if warmup >= 1 and not (steps := self.overrides.get("max_steps", left.get("max_steps"))):
            self.refused.append("warmup_steps needs max_steps to become a share. Give warmup_ratio instead.")
        elif warmup:
            # Half a step less, so that rounding up gives the very number.
            left["warmup_ratio"] = (warmup - 0.5) / int(steps) if warmup >= 1 else warmup
        if kind == "constant" and left.pop("warmup_ratio", 0):
            self.unused.append("the warm-up, which TRL's constant schedule ignores")
        if "min_lr_rate" in options:
            self.values["min_lr_ratio"] = options.pop("min_lr_rate")
        if options:
            self.refused.append(f"lr_scheduler_kwargs: only min_lr_rate is offered. Remove {', '.join(options)}.")
        self.values["lr_scheduler_type"] = {"constant_with_warmup": "constant", "cosine_with_min_lr": "cosine"}.get(
            kind, kind
        )
        if left.pop("save_strategy", "steps") != "steps":
            self.unused.append("save_strategy")

    def model(self) -> None:
        left = self.left
        stored = [left.pop(name, None) for name in ("torch_dtype", "dtype")]
        if "bf16" in left or "bfloat16" in stored:
            self.values["dtype"] = "bfloat16" if left.pop("bf16", False) or "bfloat16" in stored else "float32"
        if left.pop("use_peft", False):
            left.setdefault("lora_r", 16)
            if "lora_target_modules" not in left:
                self.refused.append("use_peft: peft's default layers differ from ours. Give lora_target_modules.")
            if "lora_dropout" not in left:
                self.notes.append("LoRA has no dropout here; TRL's default is 0.05.")
        else:
            self.left = left = {name: value for name, value in left.items() if not name.startswith("lora_")}
        if configs := left.pop("dataset_configs", None):
            left["dataset_config"] = configs[0]
        if str(left.get("dataset_config")).endswith(".parquet") and "dataset_name" in left:
            left["dataset_name"] += f"/{left.pop('dataset_config')}"  # as the AAPO authors name a file

    def the_rest(self) -> None:
        ours = TrainSettings.model_fields
        for name, value in self.left.items():
            if name in _NEUTRAL:
                if value not in _NEUTRAL[name]:
                    self.refused.append(f"{name}: {value!r:.40} is not offered. Remove it to train without.")
            elif _RENAMED.get(name, name) in ours and name != "eval_steps":
                self.values[_RENAMED.get(name, name)] = value
            elif name in _IRRELEVANT or name == "eval_steps" or name.startswith(_IRRELEVANT_PREFIXES):
                self.unused.append(name)
            else:
                self.refused.append(
                    f"{name} is unknown.{did_you_mean(name, [*ours, *_RENAMED, *_SIGNS]) or ' Remove it.'}"
                )
        if self.unused:
            self.notes.append(f"These do not apply: {', '.join(self.unused)}.")
