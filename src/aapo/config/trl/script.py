"""Translating the keywords of a script that was written for TRL: those of GRPOConfig, or such an object as `args`."""

import math
from collections.abc import Mapping
from typing import Any

from aapo.config.training import TrainSettings
from aapo.config.trl import keys
from aapo.config.trl.asynchronous import translate_async_keys
from aapo.config.trl.outputs import translate_best_checkpoint, translate_upload, without_impossible_outputs
from aapo.config.trl.recipe import translate_trl_recipe
from aapo.config.trl.translation import Translation
from aapo.errors import AapoError, did_you_mean
from aapo.runs.compat.ignored_trl_keys import selects_trl_defaults, without_unset_keys
from aapo.utils.console import notice

_ORIGIN = "The call"  # This must not contain "aapo", which in a recipe's name selects that algorithm.
_TRAINER_ARGUMENTS = {"train_dataset", "peft_config", "processing_class", "callbacks"}
# Only TRL has these keywords, and they affect training.
_NEED_TRANSLATION = {
    *keys.TRL_MARKERS,
    *keys.ONLY_WHEN_OFF,
    *("loss_type", "optim", "bf16", "fp16", "use_cpu", "model_init_kwargs"),
    *("warmup_steps", "lr_scheduler_kwargs", "save_strategy", "generation_batch_size", "reward_model_name_or_path"),
}
# These are not translated, because they may be objects or mean the same in both libraries.
_PASSED_THROUGH = {
    *("model", "dataset", "eval_dataset", "reward_funcs", "reward_weights", "algorithm", "prompts_per_step"),
    *("processing_class", "peft_config", "output_dir", "eval_steps", "tools", "environment_factory", "trl_prompts"),
    *("reward_processing_classes", "agent"),
}
_OWN_DEFAULTS_OF_ASYNC = {"max_staleness", "vllm_server_base_url", "max_completion_length", "lr_scheduler_type"}
_OWN_DEFAULTS_OF_ASYNC |= {"dtype", "score_centering"}
_OUTPUT_KEYS = ("metric_for_best_model", "greater_is_better", "push_to_hub", "hub_model_id", "hub_private_repo")


def translate_keywords(keywords: Mapping[str, Any], *, has_train_dataset: bool = False) -> dict[str, Any]:
    """Return the settings that the keywords of `aapo.train` stand for.

    With `args`, or a keyword of TRL's that affects training, they are translated as a TRL recipe is. Otherwise, they
    are aapo's own settings, without TRL's keywords for logging and the like, and without an upload or a best checkpoint
    that cannot work. `has_train_dataset` says that the call passed TRL's `train_dataset`. That alone selects none of
    TRL's defaults, but has those two outputs checked as in a TRL recipe.
    """
    values = translate_async_keys(without_unset_keys(keywords))
    config = values.pop("args", None)
    folder = str(values.get("output_dir", TrainSettings.model_fields["output_dir"].default))
    own = {name: value for name, value in values.items() if name in TrainSettings.model_fields}
    if has_train_dataset and own.get("trl_prompts") is True:
        del own["trl_prompts"]  # `aapo.train` adds this to such a call by itself.
    if config is None and _NEED_TRANSLATION.isdisjoint(values) and not selects_trl_defaults(own, folder):
        is_for_trl = has_train_dataset or any(map(_is_irrelevant, values))
        return _drop_what_does_not_apply(values, folder) if is_for_trl else without_impossible_outputs(values, folder)
    if config is not None:
        values = non_default_fields(config) | values
        if values.get("eval_strategy") != "steps" and "eval_steps" not in keywords:
            values.pop("eval_steps", None)
    values.setdefault("output_dir", folder)
    passed = {name: values.pop(name) for name in list(values) if name in _PASSED_THROUGH or name.startswith("lora_")}
    settings = translate_trl_recipe(values, passed, _ORIGIN) | passed
    if isinstance(settings.get("eval_steps"), int) and "steps_per_generation" in settings:
        updates_per_step = settings["steps_per_generation"] * int(settings.get("num_iterations", 1))
        settings["eval_steps"] = math.ceil(settings["eval_steps"] / updates_per_step)
    return settings


def _drop_what_does_not_apply(values: dict[str, Any], folder: str) -> dict[str, Any]:
    """Return the keywords without those of TRL's that have no effect here, and print a notice that lists them.

    The keywords for the best checkpoint and the upload are translated as in a TRL recipe, which may drop them or raise.
    `folder` is the run's output folder.
    """
    theirs = {name: value for name, value in values.items() if name in _OUTPUT_KEYS or _is_irrelevant(name)}
    ours = {name: value for name, value in values.items() if name not in theirs}
    call = Translation(theirs, ours)
    translate_best_checkpoint(call)
    translate_upload(call, folder)
    call.ignore_where(_is_irrelevant)
    if call.errors:
        raise AapoError("\n".join(call.errors))
    for note in call.notes:
        notice(note)
    if call.ignored:
        notice(f"These settings of TRL's do not apply: {', '.join(call.ignored)}.")
    return call.effective


def announce_defaults(arguments: Mapping[str, Any], settings: TrainSettings) -> None:
    """If the call uses arguments of TRL's trainer, print the main unset settings whose defaults differ from TRL's.

    `arguments` are the call's keywords, and `settings` were made from them. The trainer's arguments are train_dataset,
    peft_config, processing_class and callbacks.
    """
    if all(arguments.get(name) is None for name in _TRAINER_ARGUMENTS):
        return
    in_trl = {"algorithm": "its dapo loss", "lr_scheduler_type": "linear", "save_steps": 500, "save_total_limit": "all"}
    if not settings.max_steps:
        in_trl["num_train_epochs"] = 3
    unset = [name for name in in_trl if name not in settings.model_fields_set]
    if differences := [f"{name} is {getattr(settings, name)} (TRL: {in_trl[name]})" for name in unset]:
        notice(f"Defaults that differ from TRL's: {'; '.join(differences)}.")


def _is_irrelevant(name: str) -> bool:
    """Return whether this is a keyword of TRL's that can be dropped, and not a setting or a typo of one."""
    if name in TrainSettings.model_fields:
        return False
    looks_like_a_typo = did_you_mean(name, TrainSettings.model_fields, cutoff=0.85)
    return name in keys.IRRELEVANT or (name.startswith(keys.IRRELEVANT_PREFIXES) and not looks_like_a_typo)


def non_default_fields(config: object) -> dict[str, Any]:
    """Return the fields of a GRPOConfig that differ from those of a new one, and so were set by the user.

    For TRL's own class, output_dir, bf16 and use_cpu are always included, and so are the defaults in which
    AsyncGRPOConfig differs. Fields that are None are left out, and so is generation_batch_size, which
    steps_per_generation already implies. Raise if the object is not such a config.
    """
    if hasattr(config, "non_default_fields"):  # This is aapo.trl's own config.
        return config.non_default_fields()
    if not (hasattr(config, "to_dict") and hasattr(config, "output_dir")):
        raise AapoError(f"args cannot be a {type(config).__name__}. Give a GRPOConfig, or its settings as keywords.")
    values = config.to_dict()
    always_kept = {name: values[name] for name in ("output_dir", "bf16", "use_cpu") if name in values}
    if "max_staleness" in values:  # These defaults of AsyncGRPOConfig are not GRPOConfig's.
        always_kept |= {name: values[name] for name in _OWN_DEFAULTS_OF_ASYNC if name in values}
    config_class: Any = type(config)
    defaults = config_class(**always_kept).to_dict()
    changed = {name: value for name, value in values.items() if value != defaults.get(name) and value is not None}
    changed.pop("generation_batch_size", None)  # The config has already made steps_per_generation say the same.
    if changed.get("metric_for_best_model") == "loss":  # The config fills this in for load_best_model_at_end.
        del changed["metric_for_best_model"]
        changed.pop("greater_is_better", None)
    return always_kept | changed
