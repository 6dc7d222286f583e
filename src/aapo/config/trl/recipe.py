"""Reading a TRL or open-r1 GRPO recipe: map what can be, say what is assumed, and list all that stands in the way."""

import math
import os
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, PositiveInt

from aapo.config.base import Listed
from aapo.config.training import TrainSettings, is_off
from aapo.config.trl import keys
from aapo.config.trl.draft import Draft
from aapo.config.trl.model import read_model
from aapo.config.trl.rewards import read_rewards
from aapo.errors import AapoError, did_you_mean
from aapo.utils.console import notice

_NORMALISERS = {"grpo": "completion_length", "dapo": "step_tokens", "bnpo": "step_tokens", "dr_grpo": "max_length"}
_NORMALISERS |= {"cispo": "step_tokens"}
# A recipe's values of these would undo the algorithm that is chosen over it.
_DEFINING: dict[str, Iterable[str]] = dict.fromkeys(["aapo", "gpg"], ("beta", "epsilon", "epsilon_high"))
_DEFINING |= {"gspo": ("importance_sampling_level", "epsilon", "epsilon_high"), "max_rl": ("scale_rewards",)}
_SCHEDULES = {"constant_with_warmup": "constant", "cosine_with_min_lr": "cosine"}
_TRL_DEFAULTS = {"num_train_epochs": 3, "gradient_checkpointing": True, "ddp_timeout": 1800}
_EVERY_CHECKPOINT = 1_000_000
_Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]


def is_trl_recipe(names: Iterable[str]) -> bool:
    return not keys.SIGNS.isdisjoint(names)


def from_trl(recipe: Mapping[str, Any], overrides: Mapping[str, Any], origin: str) -> dict[str, Any]:
    draft = Draft(recipe, overrides)
    _batch(draft)
    _objective(draft, Path(origin).stem)
    parts = read_rewards, _count_batches, _schedule, _optimiser, read_model, _data, _checkpoints, _trackers, _the_rest
    for part in parts:
        part(draft)
    draft.validate()
    if draft.obstacles:
        given = draft.settings.keys() | ({"dataset"} if "train_dataset" in overrides else set())
        missing = [f"{name} is not set. Give --{name}." for name in ("model", "dataset") if name not in given]
        raise AapoError(f"{origin} is a TRL recipe, and these stand in its way:{_lines(draft.obstacles + missing)}")
    unused = [f"These do not apply: {', '.join(draft.unused)}."] * bool(draft.unused)
    notice(f"{origin} is read as a TRL recipe.{_lines(draft.notes + unused)}")
    return draft.values


def _lines(texts: Iterable[str]) -> str:
    return "".join(f"\n  {text}" for text in dict.fromkeys(texts))


def _batch(draft: Draft) -> None:
    def count(name: str, default: int) -> int:
        return draft.take(name, PositiveInt, default, unless="prompts_per_step")

    ranks = draft.peek("num_processes", PositiveInt, 1)
    ranks = int(world) if (world := os.environ.get("WORLD_SIZE", "")).isdigit() else ranks
    draft.take("num_processes", PositiveInt, unless="num_processes")
    per_device, passes = count("per_device_train_batch_size", 8), count("gradient_accumulation_steps", 1)
    group = draft.values["num_generations"] = draft.take("num_generations", PositiveInt, 8, unless="num_generations")
    if {"generation_batch_size", "steps_per_generation"} <= draft.left.keys():
        draft.refuse("generation_batch_size and steps_per_generation are both set. Remove one.")
    sampled = count("generation_batch_size", per_device * ranks * count("steps_per_generation", passes))
    # TRL needs whole groups too, so a batch that has none was meant for more devices.
    more = group // math.gcd(group, sampled)
    update = per_device * passes * ranks
    if sampled % update and update % sampled:
        draft.refuse(
            f"generation_batch_size or steps_per_generation: {sampled} sampled completions do not make whole updates "
            f"of {update}. Set prompts_per_step, to {max(1, sampled // group)} for a step of that size.",
            unless="prompts_per_step",
        )
    batch = max(sampled, update) * more
    if sampled > update and not sampled % update:
        draft.values["steps_per_generation"] = sampled // update
    if "prompts_per_step" not in draft.settings:
        draft.notes.append(
            f"prompts_per_step is {batch // group}: {per_device} a device x {passes} accumulation steps x "
            f"{f'{sampled // update} updates x ' * (sampled > update)}"
            f"{ranks * more} processes{' (the fewest that make whole groups)' * (more > 1)} / {group} generations. "
            "Set it if the original ran on more devices."
        )
    draft.values["prompts_per_step"] = batch // group


def _objective(draft: Draft, file_name: str) -> None:
    left = draft.left
    # The AAPO authors' files say which algorithm they are for only by their name.
    algorithm = draft.overrides.get("algorithm", left.pop("algorithm", "aapo" * ("aapo" in file_name.lower())))
    if algorithm:
        draft.values["algorithm"] = algorithm
        draft.notes.append(f"The algorithm is {algorithm}, with its own loss. Set algorithm to change it.")
        own = {"loss_type", *_DEFINING.get(str(algorithm), ())}
        own |= {"epsilon_high"} if (left.get("loss_type") == "cispo") != (algorithm == "cispo") else set()
        draft.skip(own.__contains__)
    else:
        kind = str(left.pop("loss_type", "dapo"))
        if kind not in _NORMALISERS:
            draft.refuse(f"loss_type: {kind} is not offered. Use one of {', '.join(_NORMALISERS)}, or set algorithm.")
        preset, normaliser = "cispo" if kind == "cispo" else "grpo", _NORMALISERS.get(kind, "step_tokens")
        draft.values |= {"algorithm": preset, "normaliser": normaliser, "beta": left.pop("beta", 0.0)}
        beta = draft.peek("beta", float, 0.0)
        draft.notes.append(f"The loss is TRL's {kind} with beta {beta}; its defaults today are dapo and 0.")
        if kind == "bnpo":
            draft.notes.append("bnpo divides by the tokens of the whole step here, not by those of one device's pass.")
        if not beta:
            draft.skip(lambda name: name == "use_bias_correction_kl")
        elif "use_bias_correction_kl" not in left:
            draft.notes.append("The KL term is plain k3, as in TRL with use_bias_correction_kl off.")
    if draft.peek("num_iterations", int, 1) > 1 and "steps_per_generation" not in draft.values:
        draft.notes.append("A step here is a batch with all its num_iterations updates; TRL counts each update.")


def _count_batches(draft: Draft) -> None:
    """TRL's steps are updates, and ours are batches of samples."""
    if "steps_per_generation" not in draft.values:
        return
    updates = draft.values["steps_per_generation"] * draft.peek("num_iterations", PositiveInt, 1)
    for name in ("max_steps", "warmup_steps", "save_steps"):
        if name not in draft.overrides and (steps := draft.peek(name, PositiveInt, 0)):
            draft.left[name] = math.ceil(steps / updates)
    draft.notes.append(f"A step here is a batch, which is {updates} of TRL's. Its counts of steps are divided by that.")


def _schedule(draft: Draft) -> None:
    left = draft.left
    if (steps := draft.take("max_steps", int, -1, unless="max_steps")) >= 0:
        draft.values["max_steps"] = steps
    kind = str(left.pop("lr_scheduler_type", "linear"))
    draft.values["lr_scheduler_type"] = _SCHEDULES.get(kind, kind)

    warmup = draft.take("warmup_steps", _Amount, 0, unless="warmup_ratio")
    if kind == "constant":
        if left.pop("warmup_ratio", 0) or warmup:
            draft.unused.append("the warm-up, which TRL's constant schedule ignores")
    elif 0 < warmup < 1:
        left["warmup_ratio"] = warmup
    elif warmup and (steps := draft.peek("max_steps", PositiveInt, 0)):
        left["warmup_ratio"] = (warmup - 0.5) / steps  # half a step less, so that rounding up gives the very number
    elif warmup:
        draft.refuse("warmup_steps needs max_steps to become a share. Set it, or warmup_ratio.", unless="warmup_ratio")

    options = draft.take("lr_scheduler_kwargs", dict[str, float], {}, unless="lr_scheduler_type")
    if "min_lr" in options:
        options["min_lr_rate"] = options.pop("min_lr") / (draft.peek("learning_rate", float, 1e-6) or math.inf)
    if "min_lr_rate" in options:
        draft.values["min_lr_ratio"] = options.pop("min_lr_rate")
    if options:
        draft.refuse(
            f"lr_scheduler_kwargs: only min_lr and min_lr_rate are offered. Remove {', '.join(options)}.",
            unless="lr_scheduler_type",
        )


def _optimiser(draft: Draft) -> None:
    name = str(draft.left.pop("optim", "adamw_torch"))
    if not name.removeprefix("paged_").startswith("adamw"):
        draft.refuse(f"optim: {name} is not offered. Remove it to train with AdamW.")
    elif name not in ("adamw_torch", "adamw_torch_fused"):
        draft.notes.append(f"optim: {name} is plain AdamW here, whose state may take more memory.")


def _data(draft: Draft) -> None:
    left = draft.left
    draft.values["trl_prompts"] = True
    if sources := draft.take("datasets", list[dict[str, Any]], unless="dataset"):
        ours = {"path": "dataset_name", "name": "dataset_config", "split": "dataset_train_split"}
        if len(sources) > 1 or sources[0].keys() - ours.keys():
            draft.refuse("datasets: only one is offered, by path, name and split. Set dataset.", unless="dataset")
        elif "dataset" not in draft.overrides:
            left |= {ours[name]: value for name, value in sources[0].items()}
    for name in ("dataset_mixer", "dataset_mixture"):
        if left.pop(name, None):
            draft.refuse(f"{name}: datasets are not mixed here. Set dataset to one.", unless="dataset")
    if configs := draft.take("dataset_configs", Annotated[list[Any], Listed]):
        left["dataset_config"] = configs[0]
    if str(left.get("dataset_config")).endswith(".parquet") and "dataset_name" in left:
        left["dataset_name"] = f"{left['dataset_name']}/{left.pop('dataset_config')}"  # as the AAPO authors name a file
    draft.assume("max_prompt_length", "1024, and longer prompts are left out", "TRL has no limit")
    if draft.settings.get("eval_dataset"):
        draft.assume("num_generations_eval", 1, "TRL's default is num_generations")


def _checkpoints(draft: Draft) -> None:
    strategy = draft.left.pop("save_strategy", "steps")
    if draft.peek("save_total_limit", int, 1) <= 0:  # to TRL, no limit
        draft.left.pop("save_total_limit", None)
    if strategy != "steps":
        draft.unused.append("save_strategy")
        theirs = "TRL would save none" if is_off(strategy) or strategy == "no" else f"TRL would save by {strategy}"
        draft.assume("save_steps", 50, theirs)
        draft.assume("save_total_limit", "2, and older checkpoints are deleted", "TRL keeps all that it saves")
    else:
        draft.left.setdefault("save_steps", 500)
        if "save_total_limit" not in draft.settings:
            draft.values["save_total_limit"] = _EVERY_CHECKPOINT
            draft.notes.append("Every checkpoint is kept, as in TRL. Set save_total_limit to keep only the newest.")
    if 0 < (share := draft.peek("save_steps", float, 0)) < 1 and "save_steps" not in draft.overrides:
        steps = draft.peek("max_steps", PositiveInt, 0)
        draft.left["save_steps"] = math.ceil(share * steps) or 50
        if not steps:
            draft.notes.append(f"save_steps is 50, as a share of the run ({share}) needs max_steps.")


def _trackers(draft: Draft) -> None:
    """Where the metrics are sent is no reason not to train."""
    draft.values["report_to"] = []
    for name in draft.take("report_to", Annotated[list[Any], Listed], []):
        if name in ("tensorboard", "wandb") and find_spec(name):
            draft.values["report_to"].append(name)
        elif not is_off(name) and "report_to" not in draft.overrides:
            reason = "installed" if name in ("tensorboard", "wandb") else "offered"
            draft.notes.append(f"report_to: {name} is not {reason}, so it gets no metrics. The run folder has them.")


def _the_rest(draft: Draft) -> None:
    ours = TrainSettings.model_fields.keys() - keys.FALSE_FRIENDS
    for name, value in (_TRL_DEFAULTS | draft.left).items():
        if name in keys.NEUTRAL:
            if value not in keys.NEUTRAL[name]:
                draft.refuse(f"{name}: {value!r:.40} is not offered. Remove it to train without.")
        elif keys.RENAMED.get(name, name) in ours:
            draft.values[keys.RENAMED.get(name, name)] = value
        elif name in keys.IRRELEVANT | keys.FALSE_FRIENDS or name.startswith(keys.IRRELEVANT_PREFIXES):
            draft.unused.append(name)
        else:
            hint = did_you_mean(name, sorted({*ours, *keys.RENAMED, *keys.SIGNS}))
            draft.refuse(f"{name} is unknown.{hint or ' Remove it.'}")
