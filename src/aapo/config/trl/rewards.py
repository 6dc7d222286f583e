"""Translating the rewards that a TRL or open-r1 recipe names."""

import sys
from pathlib import Path
from typing import Annotated, Any

from pydantic import NonPositiveFloat, PositiveInt

from aapo.config.fields import CommaSeparated
from aapo.config.training import TrainSettings
from aapo.config.trl.translation import Translation
from aapo.errors import did_you_mean
from aapo.rewards.builtin import BUILT_IN_REWARD_NAMES, CODE_REWARD_NAMES
from aapo.utils.paths import user_path

_RENAMED = dict.fromkeys(["accuracy_lv35", "accuracy_reward", "reasoning_accuracy_reward"], "accuracy")
_RENAMED |= {"think_format_reward": "format"}
# open-r1's and TRL's overlong rewards, with the default length at which the penalty is full and the number of tokens
# over which it grows.
_OVERLONG = {"soft_overlong_punishment": (16384, 4096), "get_soft_overlong_punishment": (1280, 256)}
_DIFFERENCES = {
    "format": "format is the paper's: it asks only that the reasoning is closed, once.",
    "cosine": "cosine is the paper's: it counts tokens, where open-r1 counts characters.",
    "length": "length compares tokens within a group, where open-r1 compares characters within a device's batch.",
}
_Names = Annotated[list[Any], CommaSeparated]
_Weights = Annotated[list[float], CommaSeparated]


def translate_rewards(recipe: Translation) -> None:
    """Translate reward_funcs and the keys that tune them, and note where a built-in reward differs from open-r1's.

    The default is accuracy alone, and a reward_model_name_or_path becomes the first reward. Do nothing if there is an
    environment or an agent and no reward_funcs. Errors are recorded in `recipe`.
    """
    brings_reward = recipe.effective.get("environment_factory") or recipe.effective.get("agent")
    if brings_reward and not recipe.effective.get("reward_funcs"):
        return  # The environment brings its own reward.
    model = recipe.pop("reward_model_name_or_path", str)
    if not model:
        recipe.note_default(
            "reward_funcs",
            "accuracy alone",
            "open-r1's default is accuracy, format and tag_count, and other scripts hold their rewards in their code",
        )
    names_rewards = bool(model) or "reward_funcs" in recipe.pending
    functions = [str(name) for name in recipe.pop("reward_funcs", _Names, [] if model else ["accuracy"])]
    names = [model] if model else []  # TRL's script puts the model first, so it gets the first weight.
    names += map(_translate_name, functions)
    recipe.translated["reward_funcs"] = names
    if "reward_funcs" in recipe.overrides:
        names = recipe.peek("reward_funcs", _Names, [])
        if model and model not in names:
            recipe.add_error(f"reward_model_name_or_path: your reward_funcs leave out {model}. Add it, or remove it.")
        weights = recipe.peek("reward_weights", _Weights, [])
        if names_rewards and "reward_weights" not in recipe.overrides and len(weights) != len(names):
            recipe.ignore("reward_weights")  # They were for the rewards that the override replaced.
    else:
        _rename_in_best_metric(recipe)
        weights = recipe.peek("reward_weights", _Weights, [1.0] * len(names))
        if len(weights) == len(names):
            _translate_overlong_reward(recipe, names, weights)
    if "repetition_penalty" in names:
        _translate_repetition_reward(recipe, names)

    named = [name for name in names if isinstance(name, str) and name != model]
    for name in named:
        _check_name(recipe, name)
    _check_code_rewards(recipe, named)
    recipe.ignore("max_completion_len", "soft_punish_cache", "code_language")
    recipe.ignore("repetition_n_grams", "repetition_max_penalty")
    recipe.notes += [text for name, text in _DIFFERENCES.items() if name in named]
    if "cosine" in named:
        recipe.note_default("cosine_min_value_wrong", -1.0, "open-r1's default is 0.0")
        recipe.note_default("cosine_max_len", "max_completion_length", "open-r1's default is 1000 characters")


def _translate_name(name: str) -> str:
    """Return aapo's name of a reward: "trl.rewards.accuracy_reward" gives "accuracy".

    An import path such as "mine.score" gives "mine.py:score" if that file is in the working folder, or has the file's
    path if it is on `sys.path`. Any other name is returned as it is.
    """
    name = name.removeprefix("trl.rewards.")
    *module, function = name.split(".")
    if module and all(part.isidentifier() for part in name.split(".")):
        for root in (".", *sys.path):
            path = Path(root, *module).with_suffix(".py")
            if path.is_file():
                return f"{path}:{function}"
    return _RENAMED.get(name, name)


def _rename_in_best_metric(recipe: Translation) -> None:
    """Use aapo's name of a reward in metric_for_best_model, as in "rewards/accuracy" for "rewards/accuracy_reward"."""
    metric = recipe.pending.get("metric_for_best_model")
    if isinstance(metric, str):
        recipe.pending["metric_for_best_model"] = "/".join(_RENAMED.get(part, part) for part in metric.split("/"))


def _check_name(recipe: Translation, name: str) -> None:
    """Record an error unless the reward is built in, is in a file that exists, or may be a reward model.

    A name may be a model if it has a slash or a dash, or is a folder. "judge" is accepted too, and so are TRL's
    overlong penalties unless the user overrides reward_funcs.
    """
    file, colon, _ = name.rpartition(":")
    # The names of Python functions hold no dash, so with one it may be an old hub id, which has no owner.
    may_be_model = "/" in name or "-" in name or user_path(name).is_dir()
    if colon and not user_path(file).is_file():
        recipe.add_error(f"reward_funcs: there is no Python file {file}. Give a reward as file.py:function.")
    elif (
        not (colon or may_be_model)
        and name not in (*BUILT_IN_REWARD_NAMES, "judge")
        and (name not in _OVERLONG or "reward_funcs" in recipe.overrides)
    ):
        recipe.add_error(
            f"reward_funcs: '{name}' is not offered.{did_you_mean(name, BUILT_IN_REWARD_NAMES)} "
            f"Use {', '.join(BUILT_IN_REWARD_NAMES)}, judge, file.py:function or a reward model."
        )


def _check_code_rewards(recipe: Translation, names: list[str]) -> None:
    """Record an error if a reward would run code without the user's consent, or is for another language than Python.

    `names` are the rewards' names. Consent is allow_code_execution, and the language is the recipe's code_language.
    """
    running = [name for name in names if name in CODE_REWARD_NAMES]
    if running and not recipe.peek("allow_code_execution", bool, False):
        recipe.add_error(
            f"The reward '{running[0]}' runs code that the model writes, on this machine and with your user's access "
            "to its files. To allow that, set allow_code_execution, ideally in a container."
        )
    if running or "code_format" in names:
        language = recipe.pending.pop("code_language", "python")
        if language != "python":
            recipe.add_error(f"code_language: {language} is not offered; the code rewards are for Python. Remove it.")


def _translate_overlong_reward(recipe: Translation, names: list[str], weights: list[float]) -> None:
    """Replace DAPO's length penalty, if `names` has it, by the settings `overlong_factor` and `overlong_buffer`.

    Its entries are removed from `names` and `weights` in place. If the penalty is full before max_completion_length, an
    error is recorded instead, and if it only begins beyond that, it is ignored.
    """
    name = next((name for name in names if name in _OVERLONG), None)
    if name is None:
        return
    default_end, default_ramp = _OVERLONG[name]
    end = recipe.pop("max_completion_len", PositiveInt, default_end)
    ramp = recipe.pop("soft_punish_cache", PositiveInt, default_ramp)
    limit = recipe.peek("max_completion_length", int, TrainSettings.model_fields["max_completion_length"].default)
    weight = weights.pop(names.index(name))
    names.remove(name)
    recipe.pending["reward_weights"] = weights
    buffer = limit - (end - ramp)  # Here, the ramp always ends at max_completion_length.
    if end < limit or ramp > end:
        recipe.add_error(
            f"{name} grows over the {ramp} tokens up to {end}, and here it must grow up to max_completion_length "
            f"({limit}). Set overlong_factor and overlong_buffer.",
            unless="overlong_factor",
        )
    elif buffer > 0:
        recipe.translated |= {"overlong_buffer": buffer, "overlong_factor": weight * buffer / ramp}
        recipe.notes.append(f"{name} is overlong_factor {weight * buffer / ramp:g} with overlong_buffer {buffer}.")
    else:
        recipe.ignored.append(f"{name}, which begins beyond max_completion_length")


def _translate_repetition_reward(recipe: Translation, names: list[Any]) -> None:
    """Multiply the weight of the repetition_penalty reward by the size of repetition_max_penalty.

    The built-in penalty always reaches -1, so a bound of -0.5 halves the weight. `names` are the rewards in the order
    of their weights. Weights that the user overrides stay as they are. A repetition_n_grams other than 3 is recorded as
    an error.
    """
    if recipe.pop("repetition_n_grams", int, 3) != 3:
        recipe.add_error("repetition_n_grams: only 3 is offered. Remove it.")
    bound = recipe.pop("repetition_max_penalty", NonPositiveFloat, -1.0, unless="reward_weights")
    weights = recipe.peek("reward_weights", _Weights, [1.0] * len(names))
    if bound != -1 and "reward_weights" in recipe.overrides:
        recipe.ignored.append("repetition_max_penalty")
    elif bound != -1 and len(weights) == len(names):
        weights[names.index("repetition_penalty")] *= -bound
        recipe.pending["reward_weights"] = weights
        recipe.notes.append(f"repetition_max_penalty is part of reward_weights, which are {weights}.")
