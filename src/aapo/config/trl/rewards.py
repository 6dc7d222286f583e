"""The rewards that a TRL or open-r1 recipe names, as ours."""

import sys
from pathlib import Path
from typing import Annotated, Any

from pydantic import NonPositiveFloat, PositiveInt

from aapo.config.base import Listed
from aapo.config.training import TrainSettings
from aapo.config.trl.draft import Draft
from aapo.errors import did_you_mean
from aapo.rewards.builtin import NAMES, RUN_CODE
from aapo.utils.paths import user_path

_RENAMED = dict.fromkeys(["accuracy_lv35", "accuracy_reward", "reasoning_accuracy_reward"], "accuracy")
_RENAMED |= {"think_format_reward": "format"}
# The length at which the penalty is whole, and the tokens over which it grows: open-r1's, and TRL's.
_OVERLONG = {"soft_overlong_punishment": (16384, 4096), "get_soft_overlong_punishment": (1280, 256)}
_OPEN_R1_COSINE = {
    "cosine_min_value_wrong": 0.0,
    "cosine_max_value_wrong": -0.5,
    "cosine_min_value_correct": 0.5,
    "cosine_max_value_correct": 1.0,
}
_DIFFERENCES = {
    "format": "format is the paper's: it asks only that the reasoning is closed, once.",
    "cosine": "cosine is the paper's: it counts tokens, where open-r1 counts characters.",
    "length": "length compares tokens within a group, where open-r1 compares characters within a device's batch.",
}
_Names = Annotated[list[Any], Listed]
_Weights = Annotated[list[float], Listed]


def read_rewards(draft: Draft) -> None:
    if draft.settings.get("environment_factory") and not draft.settings.get("reward_funcs"):
        return  # the environment's own reward
    draft.assume(
        "reward_funcs",
        "accuracy alone",
        "open-r1's default is accuracy, format and tag_count, and other scripts hold their rewards in their code",
    )
    names = [_our_name(str(name)) for name in draft.take("reward_funcs", _Names, ["accuracy"])]
    draft.values["reward_funcs"] = names
    if "reward_funcs" in draft.overrides:
        names = draft.peek("reward_funcs", _Names, [])
        if "reward_weights" not in draft.overrides and len(draft.peek("reward_weights", _Weights, [])) != len(names):
            draft.skip(lambda name: name == "reward_weights")  # they were for the rewards that the flag replaced
    elif len(weights := draft.peek("reward_weights", _Weights, [1.0] * len(names))) == len(names):
        _fold_overlong(draft, names, weights)
    if "repetition_penalty" in names:
        _fold_repetition(draft, names)

    named = [name for name in names if isinstance(name, str)]
    for name in named:
        _check_name(draft, name)
    _check_code(draft, named)
    draft.skip(lambda name: name in ("max_completion_len", "soft_punish_cache", "code_language"))
    draft.skip(lambda name: name in ("repetition_n_grams", "repetition_max_penalty"))
    draft.notes += [text for name, text in _DIFFERENCES.items() if name in named]
    if "cosine" in named:
        for name, theirs in _OPEN_R1_COSINE.items():
            ours = TrainSettings.model_fields[name].default
            draft.assume(name, ours, f"open-r1's default is {'the same' if ours == theirs else theirs}")
        draft.assume("cosine_max_len", "max_completion_length", "open-r1's default is 1000 characters")


def _our_name(name: str) -> str:
    """TRL's dotted import path becomes file.py:function."""
    name = name.removeprefix("trl.rewards.")
    *module, function = name.split(".")
    if module and all(part.isidentifier() for part in name.split(".")):
        for root in (".", *sys.path):
            if (path := Path(root, *module).with_suffix(".py")).is_file():
                return f"{path}:{function}"
    return _RENAMED.get(name, name)


def _check_name(draft: Draft, name: str) -> None:
    file, colon, _ = name.rpartition(":")
    if colon and not user_path(file).is_file():
        draft.refuse(f"reward_funcs: there is no Python file {file}. Give a reward as file.py:function.")
    elif not colon and name not in NAMES and (name not in _OVERLONG or "reward_funcs" in draft.overrides):
        draft.refuse(
            f"reward_funcs: '{name}' is not offered.{did_you_mean(name, NAMES)} "
            f"Use {', '.join(NAMES)} or file.py:function."
        )


def _check_code(draft: Draft, names: list[str]) -> None:
    running = [name for name in names if name in RUN_CODE]
    if running and not draft.peek("allow_code_execution", bool, False):
        draft.refuse(
            f"The reward '{running[0]}' runs code that the model writes, on this machine and with your user's access "
            "to its files. To allow that, set allow_code_execution, ideally in a container."
        )
    if (running or "code_format" in names) and (language := draft.left.pop("code_language", "python")) != "python":
        draft.refuse(f"code_language: {language} is not offered; the code rewards are for Python. Remove it.")


def _fold_overlong(draft: Draft, names: list[str], weights: list[float]) -> None:
    """DAPO's penalty is a reward there, and here a ramp that ends at max_completion_length."""
    name = next((name for name in names if name in _OVERLONG), None)
    if name is None:
        return
    end = draft.take("max_completion_len", PositiveInt, _OVERLONG[name][0])
    ramp = draft.take("soft_punish_cache", PositiveInt, _OVERLONG[name][1])
    limit = draft.peek("max_completion_length", int, TrainSettings.model_fields["max_completion_length"].default)
    weight = weights.pop(names.index(name))
    names.remove(name)
    draft.left["reward_weights"] = weights
    buffer = limit - (end - ramp)
    if end < limit or ramp > end:
        draft.refuse(
            f"{name} grows over the {ramp} tokens up to {end}, and here it must grow up to max_completion_length "
            f"({limit}). Set overlong_factor and overlong_buffer.",
            unless="overlong_factor",
        )
    elif buffer > 0:
        draft.values |= {"overlong_buffer": buffer, "overlong_factor": weight * buffer / ramp}
        draft.notes.append(f"{name} is overlong_factor {weight * buffer / ramp:g} with overlong_buffer {buffer}.")
    else:
        draft.unused.append(f"{name}, which begins beyond max_completion_length")


def _fold_repetition(draft: Draft, names: list[Any]) -> None:
    """Our penalty reaches -1, so another bound is another weight."""
    if draft.take("repetition_n_grams", int, 3) != 3:
        draft.refuse("repetition_n_grams: only 3 is offered. Remove it.")
    bound = draft.take("repetition_max_penalty", NonPositiveFloat, -1.0, unless="reward_weights")
    weights = draft.peek("reward_weights", _Weights, [1.0] * len(names))
    if bound != -1 and "reward_weights" in draft.overrides:
        draft.unused.append("repetition_max_penalty")
    elif bound != -1 and len(weights) == len(names):
        weights[names.index("repetition_penalty")] *= -bound
        draft.left["reward_weights"] = weights
        draft.notes.append(f"repetition_max_penalty is part of reward_weights, which are {weights}.")
