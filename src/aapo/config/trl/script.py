"""The keywords of a script that was written for TRL: those of its GRPOConfig, or that object as `args`."""

import math
from collections.abc import Mapping
from typing import Any

from aapo.config.training import TrainSettings
from aapo.config.trl import keys
from aapo.config.trl.recipe import from_trl
from aapo.errors import AapoError, did_you_mean
from aapo.utils.console import notice

_ORIGIN = "The call"  # a name that held aapo would choose that algorithm
_ARGUMENTS_OF_THE_TRAINER = {"train_dataset", "peft_config", "processing_class", "callbacks"}
_CHANGE_TRAINING = {*keys.SIGNS, *keys.NEUTRAL, "loss_type", "optim", "bf16", "fp16", "use_cpu", "model_init_kwargs"}
_CHANGE_TRAINING |= {"warmup_steps", "lr_scheduler_kwargs", "save_strategy"}
_CHANGE_TRAINING |= {"generation_batch_size"}
# They may be objects, or mean the same either way, so they pass as they are.
_GIVEN = {"model", "dataset", "eval_dataset", "reward_funcs", "reward_weights", "algorithm", "prompts_per_step"}
_GIVEN |= {"processing_class", "peft_config", "output_dir", "eval_steps", "tools", "environment_factory"}
_GIVEN |= {"trl_prompts"}


def from_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords that only TRL has make it a TRL recipe, unless they do not bear on what is learnt."""
    values = dict(keywords)
    config = values.pop("args", None)
    if config is None and _CHANGE_TRAINING.isdisjoint(values):
        if unused := [name for name in values if _is_irrelevant(name)]:
            notice(f"These settings of TRL's do not apply: {', '.join(unused)}.")
        return {name: value for name, value in values.items() if name not in unused}
    values = {**_set_in(config), **values} if config is not None else values
    given = {name: values.pop(name) for name in list(values) if name in _GIVEN or name.startswith("lora_")}
    ours = {**from_trl(values, given, _ORIGIN), **given}
    if isinstance(ours.get("eval_steps"), int) and "steps_per_generation" in ours:
        updates = ours["steps_per_generation"] * int(ours.get("num_iterations", 1))
        ours["eval_steps"] = math.ceil(ours["eval_steps"] / updates)
    return ours


def announce_defaults(arguments: Mapping[str, Any], settings: TrainSettings) -> None:
    """To a script that uses the names of TRL's trainer, what it gets here in place of TRL's defaults."""
    if not any(arguments.get(name) is not None for name in _ARGUMENTS_OF_THE_TRAINER):
        return
    theirs = {"algorithm": "its dapo loss", "lr_scheduler_type": "linear", "save_steps": 500, "save_total_limit": "all"}
    theirs |= {} if settings.max_steps else {"num_train_epochs": 3}
    differing = [name for name in theirs if name not in settings.model_fields_set]
    if lines := [f"{name} is {getattr(settings, name)} (TRL: {theirs[name]})" for name in differing]:
        notice(f"Defaults that differ from TRL's: {'; '.join(lines)}.")


def _is_irrelevant(name: str) -> bool:
    if name in TrainSettings.model_fields:
        return False
    is_near_ours = did_you_mean(name, TrainSettings.model_fields, cutoff=0.85)
    return name in keys.IRRELEVANT or (name.startswith(keys.IRRELEVANT_PREFIXES) and not is_near_ours)


def _set_in(config: Any) -> dict[str, Any]:
    """What the user chose. A config fills in many fields itself, so it is compared with a new one."""
    if not (hasattr(config, "to_dict") and hasattr(config, "output_dir")):
        raise AapoError(f"args cannot be a {type(config).__name__}. Give a GRPOConfig, or its settings as keywords.")
    chosen = config.to_dict()
    always = {name: chosen[name] for name in ("output_dir", "bf16", "use_cpu") if name in chosen}
    usual = type(config)(**always).to_dict()
    changed = {name: value for name, value in chosen.items() if value != usual.get(name) and value is not None}
    changed.pop("generation_batch_size", None)  # the config has made steps_per_generation say the same
    if changed.get("eval_strategy") != "steps":
        changed.pop("eval_steps", None)
    return always | changed
