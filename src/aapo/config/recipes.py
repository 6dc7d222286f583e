"""Recipes: settings in a YAML file, built in or the user's own."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Any

from aapo.algorithms.presets import PRESETS
from aapo.config.trl.recipe import from_trl, is_trl_recipe
from aapo.errors import AapoError, did_you_mean
from aapo.utils.paths import user_path
from aapo.utils.text import read_text
from aapo.utils.yaml_files import parse_recipe

_MAX_CHARACTERS = 1_000_000
_FOLDER = files("aapo") / "recipes"
_EARLIER_RATES = {"quickstart": 2e-5}  # in version 0.1


def built_in_recipes() -> list[str]:
    return sorted(path.name.removesuffix(".yaml") for path in _FOLDER.iterdir() if path.name.endswith(".yaml"))


def merge_recipe(recipe: str | Path | None, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The recipe's settings, with the overrides on top."""
    if recipe is None:
        return dict(overrides)
    values = read_recipe(recipe)
    if is_trl_recipe(values):
        values = from_trl(values, overrides, str(recipe))
    old = str(values.get("algorithm", "aapo"))
    if old in PRESETS and overrides.get("algorithm", old) != old:
        # A run's config.yaml spells out its preset, which must not leak into another algorithm.
        for part, value in PRESETS[old].as_settings().items():
            if part in values and values[part] == value:
                del values[part]
    if "system_prompt" in overrides:
        values.pop("system_prompt_file", None)
    if "num_train_epochs" in overrides:
        values.pop("max_steps", None)
    name = Path(recipe).name.removesuffix(".yaml").removesuffix(".yml")
    kept = rate_kept(recipe, [overrides.get("output_dir", f"runs/{name}")])
    return {"output_dir": f"runs/{name}", **values, **kept, **overrides}


def rate_kept(recipe: str | Path | None, run_folders: Iterable[Any]) -> dict[str, float]:
    """A built-in recipe's earlier rate, if these runs began at it, so that the same command resumes them."""
    if earlier := _EARLIER_RATES.get(str(recipe)):
        with suppress(AapoError, OSError, TypeError):  # a bad folder is reported by its own check
            begun = [folder for folder in map(user_path, run_folders) if (folder / "metrics.jsonl").is_file()]
            if begun and all(read_recipe(one / "config.yaml").get("learning_rate") == earlier for one in begun):
                return {"learning_rate": earlier}
    return {}


def read_recipe(recipe: str | Path) -> dict[str, Any]:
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
    return parse_recipe(text, str(recipe), last_wins=is_trl_recipe)  # as TRL reads its files
