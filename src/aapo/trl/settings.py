"""Translating a trainer's config and arguments into aapo's settings."""

import math
from collections.abc import Mapping, Sized
from dataclasses import dataclass, fields
from typing import Any

from pydantic import PositiveFloat, PositiveInt

from aapo.config.training import TrainSettings
from aapo.config.trl.asynchronous import translate_async_keys
from aapo.config.trl.model import quantisation_keys
from aapo.config.trl.recipe import translate_after_batch, translate_batch
from aapo.config.trl.script import non_default_fields
from aapo.config.trl.translation import Translation
from aapo.errors import AapoError
from aapo.trl.config import GRPOConfig

# GRPOTrainer acts on these settings itself, so they are not translated.
_OF_THE_TRAINER = {"logging_strategy", "logging_steps", "logging_first_step", "resume_from_checkpoint", "do_eval"}
_OF_THE_TRAINER |= {"eval_strategy", "eval_steps", "eval_delay", "eval_on_start", "disable_dropout"}
_OF_THE_TRAINER |= {"push_to_hub", "hub_model_id", "hub_private_repo"}
_OF_THE_BEST = ("metric_for_best_model", "greater_is_better", "load_best_model_at_end")
_AAPO_ONLY = TrainSettings.model_fields.keys() - {field.name for field in fields(GRPOConfig)} - {"warmup_ratio"}
_STRATEGIES = ("no", "steps", "epoch")
# Up to this size, every prompt is measured before training. A larger set needs a limit, by which memory is planned.
MOST_ROWS_WITHOUT_PROMPT_LIMIT = 20_000
_NO_PROMPT_LIMIT = 1_000_000


@dataclass(frozen=True)
class TranslatedConfig:
    """The values for `TrainSettings` apart from the model, and how TRL would count the run's steps."""

    values: dict[str, Any]
    notes: str
    updates_per_step: int  # TRL's step is one update, and aapo's is one sampled batch.
    steps_per_epoch: int | None  # This is unknown if the dataset has no length.


def translate_config(args: Any, arguments: Mapping[str, Any], quantization_config: object) -> TranslatedConfig:
    """Translate a TRL config into aapo's settings, or raise an `AapoError` that lists every reason why it cannot run.

    `arguments` holds the trainer's own arguments, such as the dataset, already under the names of aapo's settings.
    """
    values = translate_async_keys(non_default_fields(args))
    for name in _OF_THE_TRAINER:
        values.pop(name, None)
    overrides = {name: values.pop(name) for name in list(values) if name in _AAPO_ONLY or name in _OF_THE_BEST}
    overrides = _defaults_of_trl(args, arguments) | dict(arguments) | overrides
    # The translation would otherwise drop beta, as part of the TRL loss that the algorithm replaces.
    if "algorithm" in overrides and "beta" in values:
        overrides["beta"] = values.pop("beta")
    if overrides.get("eval_dataset") is None and not overrides.get("load_best_model_at_end"):
        overrides = {name: value for name, value in overrides.items() if name not in _OF_THE_BEST}
    if values.pop("save_strategy", "steps") != "steps":
        values["save_steps"] = 0  # Any other strategy asks for its checkpoints through a callback.
    values.setdefault("gradient_checkpointing", "auto")

    recipe = Translation(values | quantisation_keys(quantization_config), overrides)
    # Once this is set, `updates_per_step` counts each of the num_iterations updates as a step, as TRL does.
    recipe.translated["steps_per_generation"] = 1
    translate_batch(recipe)
    steps_per_epoch = _set_length(recipe)
    translate_after_batch(recipe)
    _check_strategies_and_launcher(args, recipe)
    if recipe.errors:
        raise AapoError(f"aapo cannot train with this {type(args).__name__}:{recipe.describe_errors()}")
    return TranslatedConfig(
        recipe.translated | overrides, recipe.describe_notes(), recipe.updates_per_step, steps_per_epoch
    )


def _defaults_of_trl(args: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings by which evaluation, prompts, tools and the saved adapter are as in TRL."""
    defaults = {"eval_temperature": args.temperature, "lora_merge": False, "concurrent_tools": False}
    defaults["num_generations_eval"] = args.num_generations_eval or args.num_generations
    if getattr(args, "max_staleness", 0):
        del defaults["concurrent_tools"]  # TRL's asynchronous trainer also calls tools on threads.
    rows = _count_rows(arguments.get("dataset"))
    if rows and rows <= MOST_ROWS_WITHOUT_PROMPT_LIMIT and not args.use_vllm:
        defaults["max_prompt_length"] = _NO_PROMPT_LIMIT
    return defaults


def _set_length(recipe: Translation) -> int | None:
    """Set the recipe's `max_steps` from `num_train_epochs` unless it is given, and return the batches in an epoch.

    As in TRL, an epoch leaves out an incomplete batch. If the dataset has no length, set nothing and return None.
    """
    rows = _count_rows(recipe.overrides.get("dataset"))
    if not rows:
        return None
    steps_per_epoch = max(1, rows // recipe.peek("prompts_per_step", PositiveInt, 1))
    epochs = recipe.peek("num_train_epochs", PositiveFloat, 3)
    if recipe.peek("max_steps", int, -1) < 0 and math.isfinite(epochs):
        recipe.pending["max_steps"] = math.ceil(epochs * steps_per_epoch * recipe.updates_per_step)
    return steps_per_epoch


def _count_rows(dataset: object) -> int | None:
    """Return the dataset's number of rows, or None if it is a string or a mapping, or has no length."""
    return len(dataset) if isinstance(dataset, Sized) and not isinstance(dataset, str | Mapping) else None


def _check_strategies_and_launcher(args: Any, recipe: Translation) -> None:
    """Add an error to `recipe` for each invalid logging, evaluation or saving strategy or interval.

    Several processes or a launcher are errors too, since a script cannot use them.
    """
    for kind in ("logging", "eval", "save"):
        strategy, every = getattr(args, f"{kind}_strategy"), getattr(args, f"{kind}_steps")
        choices = (*_STRATEGIES, "best") if kind == "save" else _STRATEGIES
        if strategy not in choices:
            recipe.add_error(f"{kind}_strategy cannot be {strategy!r:.80}. Use one of {', '.join(choices)}.")
        elif strategy == "steps" and kind != "save" and not (isinstance(every, int | float) and every > 0):
            recipe.add_error(f"{kind}_steps cannot be {every!r:.80}. Give a number of steps, or a share of the run.")
    if args.eval_strategy != "no" and recipe.overrides.get("eval_dataset") is None:
        recipe.add_error("eval_strategy is set, but the trainer has no eval_dataset. Give one, or set it to no.")
    if recipe.peek("num_processes", int, 1) > 1:
        recipe.add_error("num_processes is not offered for a script. Start it with torchrun or accelerate launch.")
    if recipe.peek("launcher", str, "local") != "local":
        recipe.add_error("launcher is not offered for a script. Give its settings to 'aapo train' as a recipe.")
