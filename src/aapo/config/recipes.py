"""Reading recipes. A recipe is a YAML file of settings, either built in or the user's own."""

from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

from aapo.algorithms.presets import PRESETS
from aapo.config.trl.data import translate_datasets_key
from aapo.config.trl.recipe import is_trl_recipe, translate_trl_recipe
from aapo.errors import AapoError, did_you_mean
from aapo.runs.compat.recipe_rates import earlier_learning_rate
from aapo.utils.paths import user_path
from aapo.utils.text import read_text
from aapo.utils.yaml_files import parse_recipe

_MAX_CHARACTERS = 1_000_000
_FOLDER = files("aapo") / "recipes"


def built_in_recipes() -> list[str]:
    """Return the names of the built-in recipes."""
    return sorted(path.name.removesuffix(".yaml") for path in _FOLDER.iterdir() if path.name.endswith(".yaml"))


def merge_recipe(recipe: str | Path | None, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Read the recipe, if there is one, and return its settings with the overrides on top.

    A TRL recipe is translated first, and notes on that are printed. With a recipe, `output_dir` defaults to
    runs/RECIPE.
    """
    if recipe is None:
        return dict(overrides)
    values = read_recipe(recipe)
    if is_trl_recipe(values):
        values = translate_trl_recipe(values, overrides, str(recipe))
    elif "datasets" in values:
        values = translate_datasets_key(values)
    _drop_superseded(values, overrides)
    default_folder = "runs/" + Path(recipe).name.removesuffix(".yaml").removesuffix(".yml")
    values |= earlier_learning_rate(recipe, [overrides.get("output_dir", default_folder)])
    return {"output_dir": default_folder, **values, **overrides}


def _drop_superseded(values: dict[str, Any], overrides: Mapping[str, Any]) -> None:
    """Delete from `values` the recipe's settings that would cancel the effect of an override.

    For example, overriding num_train_epochs deletes max_steps, and overriding algorithm deletes the values that only
    repeat the preset of the recipe's own algorithm.
    """
    algorithm = str(values.get("algorithm", "aapo"))
    if algorithm in PRESETS and overrides.get("algorithm", algorithm) != algorithm:
        # A run's config.yaml spells out its preset, which must not leak into another algorithm.
        for name, value in PRESETS[algorithm].as_settings().items():
            if name in values and values[name] == value:
                del values[name]
    if "system_prompt" in overrides:
        values.pop("system_prompt_file", None)
    if "judge_rubric" in overrides:
        values.pop("judge_rubric_file", None)
    if "num_train_epochs" in overrides:
        values.pop("max_steps", None)


def read_recipe(recipe: str | Path) -> dict[str, Any]:
    """Return the keys and values of a built-in recipe or a YAML file, unchecked."""
    if str(recipe) in built_in_recipes():
        text = (_FOLDER / f"{recipe}.yaml").read_text(encoding="utf-8")
    elif user_path(recipe).is_file():
        text = read_text(recipe, limit=_MAX_CHARACTERS)
    else:
        names = built_in_recipes()
        raise AapoError(
            f"There is no recipe file or built-in recipe '{recipe}'.{did_you_mean(str(recipe), names)} "
            f"Built in: {', '.join(names)}."
        )
    return parse_recipe(text, str(recipe), last_wins=is_trl_recipe)  # In TRL, a repeated key is no error.
