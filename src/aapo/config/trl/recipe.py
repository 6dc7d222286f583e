"""Translating a GRPO recipe of TRL or open-r1. The user is told what is assumed, or every reason why it cannot run."""

import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, PositiveInt

from aapo.config.fields import is_off
from aapo.config.training import TrainSettings
from aapo.config.trl import keys
from aapo.config.trl.asynchronous import translate_async_keys
from aapo.config.trl.data import translate_data
from aapo.config.trl.model import translate_model
from aapo.config.trl.outputs import translate_best_checkpoint, translate_trackers, translate_upload
from aapo.config.trl.rewards import translate_rewards
from aapo.config.trl.translation import Translation
from aapo.errors import AapoError, did_you_mean
from aapo.utils.console import notice

# Each of TRL's loss types has one of these normalisers.
_NORMALISERS = {"grpo": "completion_length", "dapo": "step_tokens", "bnpo": "step_tokens", "dr_grpo": "max_length"}
_NORMALISERS |= {"cispo": "step_tokens"}
# A recipe's values of these keys would undo the algorithm that the user chooses in place of the recipe's loss.
_DEFINING_KEYS = {
    "aapo": ("beta", "epsilon", "epsilon_high"),
    "gpg": ("beta", "epsilon", "epsilon_high"),
    "gspo": ("importance_sampling_level", "epsilon", "epsilon_high"),
    "max_rl": ("scale_rewards",),
}
_SCHEDULES = {"constant_with_warmup": "constant", "cosine_with_min_lr": "cosine"}
_TRL_DEFAULTS = {"num_train_epochs": 3, "gradient_checkpointing": True, "ddp_timeout": 1800}
_EVERY_CHECKPOINT = 1_000_000
_NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]


def is_trl_recipe(names: Iterable[str]) -> bool:
    """Return whether a recipe's keys include one that marks it as TRL's, such as model_name_or_path or dataset_name."""
    return not keys.TRL_MARKERS.isdisjoint(names)


def translate_trl_recipe(values: Mapping[str, Any], overrides: Mapping[str, Any], origin: str) -> dict[str, Any]:
    """Return the settings that a TRL recipe stands for, and print notes on where the run will differ from TRL's.

    If it cannot run, raise with every reason. `overrides` affect the translation, but are not returned. `origin` names
    the recipe in messages. If its file name contains "aapo", the algorithm defaults to AAPO.
    """
    recipe = Translation(values, overrides)
    recipe.pending = translate_async_keys(recipe.pending)
    translate_batch(recipe)
    translate_after_batch(recipe, Path(origin).stem)
    if recipe.errors:
        given = recipe.effective
        recipe.errors += [f"{name} is not set. Give --{name}." for name in ("model", "dataset") if name not in given]
        raise AapoError(f"{origin} is a TRL recipe, and cannot run as it is:{recipe.describe_errors()}")
    notice(f"{origin} is read as a TRL recipe.{recipe.describe_notes()}")
    return recipe.translated


def translate_after_batch(recipe: Translation, name: str = "") -> None:
    """Translate everything except the batch sizes, which `translate_batch` must have done, and validate the result.

    Errors and notes are recorded in `recipe`. `name` is the recipe's file name without its suffix. It names the default
    output folder, and if it contains "aapo", the algorithm defaults to AAPO.
    """
    _translate_loss(recipe, name)
    translate_rewards(recipe)
    _convert_updates_to_steps(recipe)
    _translate_schedule(recipe)
    _check_optimiser(recipe)
    translate_model(recipe)
    translate_data(recipe)
    translate_best_checkpoint(recipe)
    _translate_checkpoints(recipe)
    translate_trackers(recipe)
    translate_upload(recipe, default_folder=f"runs/{name}")
    _translate_remaining_keys(recipe)
    recipe.validate()


def translate_batch(recipe: Translation) -> None:
    """Turn TRL's batch sizes, which count completions on one device, into `prompts_per_step` and mini-batches.

    The number of devices is WORLD_SIZE if that is set, and otherwise num_processes. It is raised to the least multiple
    that makes whole groups. Errors and notes are recorded in `recipe`.
    """

    def pop_count(name: str, default: int) -> int:
        return recipe.pop(name, PositiveInt, default, unless="prompts_per_step")

    world_size = os.environ.get("WORLD_SIZE", "")
    ranks = int(world_size) if world_size.isdigit() else recipe.peek("num_processes", PositiveInt, 1)
    recipe.pop("num_processes", PositiveInt, unless="num_processes")
    per_device = pop_count("per_device_train_batch_size", 8)
    accumulation_steps = pop_count("gradient_accumulation_steps", 1)
    group_size = recipe.pop("num_generations", PositiveInt, 8, unless="num_generations")
    recipe.translated["num_generations"] = group_size
    if {"generation_batch_size", "steps_per_generation"} <= recipe.pending.keys():
        recipe.add_error("generation_batch_size and steps_per_generation are both set. Remove one.")
    steps_per_generation = pop_count("steps_per_generation", accumulation_steps)
    sampled = pop_count("generation_batch_size", per_device * ranks * steps_per_generation)
    per_update = per_device * accumulation_steps * ranks
    if sampled % per_update and per_update % sampled:
        recipe.add_error(
            f"generation_batch_size or steps_per_generation: {sampled} sampled completions do not make whole updates "
            f"of {per_update}. Set prompts_per_step, to {max(1, sampled // group_size)} for a step of that size.",
            unless="prompts_per_step",
        )
    if sampled > per_update and sampled % per_update == 0:
        recipe.translated["steps_per_generation"] = sampled // per_update
    # TRL needs whole groups too, so a batch that does not divide into them was meant for more devices.
    device_factor = group_size // math.gcd(group_size, sampled)
    prompts = max(sampled, per_update) * device_factor // group_size
    if "prompts_per_step" not in recipe.effective:
        updates = f"{sampled // per_update} updates x " if sampled > per_update else ""
        reason = " (the fewest that make whole groups)" if device_factor > 1 else ""
        recipe.notes.append(
            f"prompts_per_step is {prompts}: {per_device} a device x {accumulation_steps} accumulation steps x "
            f"{updates}{ranks * device_factor} processes{reason} / {group_size} generations. "
            "Set it if the original ran on more devices."
        )
    recipe.translated["prompts_per_step"] = prompts


def _translate_loss(recipe: Translation, file_name: str) -> None:
    """Set the algorithm to the one that the user or the recipe names, or else to the one that matches loss_type.

    A `file_name` that contains "aapo" counts as naming that algorithm. The recipe's keys that would undo a named
    algorithm are ignored.
    """
    # The AAPO authors' files say which algorithm they are for only by their name.
    named_in_recipe = recipe.pending.pop("algorithm", "aapo" if "aapo" in file_name.lower() else "")
    if algorithm := recipe.overrides.get("algorithm", named_in_recipe):
        recipe.translated["algorithm"] = algorithm
        recipe.notes.append(f"The algorithm is {algorithm}, with its own loss. Set algorithm to change it.")
        superseded = ["loss_type", *_DEFINING_KEYS.get(str(algorithm), ())]
        if (recipe.pending.get("loss_type") == "cispo") != (algorithm == "cispo"):
            superseded.append("epsilon_high")  # It is a cap for cispo and a clip range otherwise.
        recipe.ignore(*superseded)
    else:
        _translate_loss_type(recipe)
    if recipe.peek("num_iterations", int, 1) > 1 and "steps_per_generation" not in recipe.translated:
        recipe.notes.append("A step here is a batch with all its num_iterations updates; TRL counts each update.")


def _translate_loss_type(recipe: Translation) -> None:
    """Set the algorithm, the normaliser and beta that reproduce TRL's loss_type.

    Without those keys, the loss is dapo and beta is 0. A loss_type that is not offered is recorded as an error.
    """
    loss_type = str(recipe.pending.pop("loss_type", "dapo"))
    if loss_type not in _NORMALISERS:
        recipe.add_error(
            f"loss_type: {loss_type} is not offered. Use one of {', '.join(_NORMALISERS)}, or set algorithm."
        )
    recipe.translated["algorithm"] = "cispo" if loss_type == "cispo" else "grpo"
    recipe.translated["normaliser"] = _NORMALISERS.get(loss_type, "step_tokens")
    recipe.translated["beta"] = recipe.pending.pop("beta", 0.0)
    beta = recipe.peek("beta", float, 0.0)
    recipe.notes.append(f"The loss is TRL's {loss_type} with beta {beta}; its defaults today are dapo and 0.")
    if loss_type == "bnpo":
        recipe.notes.append("bnpo divides by the tokens of the whole step here, not by those of one device's pass.")
    if not beta:
        recipe.ignore("use_bias_correction_kl")
    elif "use_bias_correction_kl" not in recipe.pending:
        recipe.notes.append("The KL term is plain k3, as in TRL with use_bias_correction_kl off.")


def _convert_updates_to_steps(recipe: Translation) -> None:
    """Divide max_steps, warmup_steps and save_steps by the number of optimiser updates in a batch.

    TRL counts each update as a step, whereas aapo counts each batch. The results are rounded up, and overrides are left
    alone. Nothing changes unless a batch is split into mini-batches, whatever num_iterations is.
    """
    updates = recipe.updates_per_step
    if updates == 1:
        return
    for name in ("max_steps", "warmup_steps", "save_steps"):
        steps = recipe.peek(name, PositiveInt, 0)
        if steps and name not in recipe.overrides:
            recipe.pending[name] = math.ceil(steps / updates)
    recipe.notes.append(
        f"A step here is a batch, which is {updates} of TRL's. Its counts of steps are divided by that."
    )


def _translate_schedule(recipe: Translation) -> None:
    """Translate max_steps, the learning rate's schedule and its warm-up.

    The schedule is linear by default, and a constant one ignores the warm-up. warmup_steps becomes warmup_ratio, so a
    count of steps without max_steps is recorded as an error.
    """
    pending = recipe.pending
    max_steps = recipe.pop("max_steps", int, -1, unless="max_steps")
    if max_steps >= 0:
        recipe.translated["max_steps"] = max_steps
    scheduler = str(pending.pop("lr_scheduler_type", "linear"))
    recipe.translated["lr_scheduler_type"] = _SCHEDULES.get(scheduler, scheduler)

    warmup = recipe.pop("warmup_steps", _NonNegative, 0, unless="warmup_ratio")
    steps = recipe.peek("max_steps", PositiveInt, 0)
    if scheduler == "constant":
        if pending.pop("warmup_ratio", 0) or warmup:
            recipe.ignored.append("the warm-up, which TRL's constant schedule ignores")
    elif 0 < warmup < 1:
        pending["warmup_ratio"] = warmup
    elif warmup and steps:
        pending["warmup_ratio"] = (warmup - 0.5) / steps  # Rounding up then gives exactly warmup_steps.
    elif warmup:
        recipe.add_error("warmup_steps needs max_steps. Set max_steps, or use warmup_ratio.", unless="warmup_ratio")

    options = recipe.pop("lr_scheduler_kwargs", dict[str, float], {}, unless="lr_scheduler_type")
    if "min_lr" in options:
        options["min_lr_rate"] = options.pop("min_lr") / (recipe.peek("learning_rate", float, 1e-6) or math.inf)
    if "min_lr_rate" in options:
        recipe.translated["min_lr_ratio"] = options.pop("min_lr_rate")
    if options:
        recipe.add_error(
            f"lr_scheduler_kwargs: only min_lr and min_lr_rate are offered. Remove {', '.join(options)}.",
            unless="lr_scheduler_type",
        )


def _check_optimiser(recipe: Translation) -> None:
    """Accept any variant of AdamW as plain AdamW, and record an error for other optimisers."""
    name = str(recipe.pending.pop("optim", "adamw_torch"))
    if not name.removeprefix("paged_").startswith("adamw"):
        recipe.add_error(f"optim: {name} is not offered. Remove it to train with AdamW.")
    elif name not in ("adamw_torch", "adamw_torch_fused"):
        recipe.notes.append(f"optim: {name} is plain AdamW here, whose state may take more memory.")


def _translate_checkpoints(recipe: Translation) -> None:
    """Translate when checkpoints are saved and how many are kept, with TRL's defaults where it saves by steps.

    Those defaults are to save every 500 steps and to keep every checkpoint. Any other save_strategy, even "no", is
    ignored, so aapo's defaults apply. A save_steps below 1 is a share of max_steps.
    """
    strategy = recipe.pending.pop("save_strategy", "steps")
    if recipe.peek("save_total_limit", int, 1) <= 0:  # TRL takes this for no limit.
        recipe.pending.pop("save_total_limit", None)
    if strategy != "steps":
        recipe.ignored.append("save_strategy")
        in_trl = "TRL would save none" if is_off(strategy) or strategy == "no" else f"TRL would save by {strategy}"
        recipe.note_default("save_steps", 50, in_trl)
        recipe.note_default("save_total_limit", "2, and older checkpoints are deleted", "TRL keeps all that it saves")
    else:
        recipe.pending.setdefault("save_steps", 500)
        if "save_total_limit" not in recipe.effective:
            recipe.translated["save_total_limit"] = _EVERY_CHECKPOINT
            recipe.notes.append("Every checkpoint is kept, as in TRL. Set save_total_limit to keep only the newest.")
    share = recipe.peek("save_steps", float, 0)  # TRL takes a value below 1 for a share of the run.
    if 0 < share < 1 and "save_steps" not in recipe.overrides:
        steps = recipe.peek("max_steps", PositiveInt, 0)
        recipe.pending["save_steps"] = math.ceil(share * steps) or 50
        if not steps:
            recipe.notes.append(f"save_steps is 50, as a share of the run ({share}) needs max_steps.")


def _translate_remaining_keys(recipe: Translation) -> None:
    """Copy, rename, ignore or reject each key that is still pending, by the tables in keys.py.

    An unknown key, or one that turns on a feature that aapo lacks, is recorded as an error. TRL's defaults of
    num_train_epochs, gradient_checkpointing and ddp_timeout are filled in.
    """
    setting_names = TrainSettings.model_fields.keys() - keys.DIFFERENT_MEANING
    for name, value in (_TRL_DEFAULTS | recipe.pending).items():
        if name in keys.ONLY_WHEN_OFF:
            if value not in keys.ONLY_WHEN_OFF[name]:
                recipe.add_error(f"{name}: {value!r:.40} is not offered. Remove it to train without.")
        elif keys.RENAMED.get(name, name) in setting_names:
            recipe.translated[keys.RENAMED.get(name, name)] = value
        elif name in keys.IRRELEVANT | keys.DIFFERENT_MEANING or name.startswith(keys.IRRELEVANT_PREFIXES):
            recipe.ignored.append(name)
        else:
            hint = did_you_mean(name, sorted({*setting_names, *keys.RENAMED, *keys.TRL_MARKERS}))
            recipe.add_error(f"{name} is unknown.{hint or ' Remove it.'}")
