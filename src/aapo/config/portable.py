"""Turning settings back into plain values, which can be stored and mean the same from any working folder."""

from collections.abc import Mapping
from typing import Any

from aapo.config.tools import ToolSettings
from aapo.config.training import TrainSettings
from aapo.data.io.sources import IN_MEMORY
from aapo.runs.compat.carried_settings import unresolved_names
from aapo.user_code.functions import to_config_name
from aapo.utils.paths import user_path


def as_recipe(settings: TrainSettings) -> dict[str, Any]:
    """Return the settings as a recipe, in which paths are absolute and functions are given by name."""
    left_out = unresolved_names(settings)
    recipe = {name: getattr(settings, name) for name in TrainSettings.model_fields if name not in left_out}
    for name in ("model", "processing_class", "dataset", "data_dir"):
        if recipe[name] is not None:
            recipe[name] = _portable_source(recipe[name])
    if settings.reference_cache not in ("auto", None):
        recipe["reference_cache"] = str(user_path(recipe["reference_cache"]).absolute())
    recipe["output_dir"] = str(user_path(settings.output_dir).absolute())
    recipe["eval_dataset"] = [_portable_source(source) for source in settings.eval_dataset]
    recipe["reward_funcs"] = [to_config_name(reward) for reward in settings.reward_funcs]
    return recipe | portable_tool_settings(settings)


def portable_tool_settings(settings: ToolSettings) -> dict[str, Any]:
    """Return `tools` and `environment_factory`, with each function or class given by name."""
    factory = settings.environment_factory
    if isinstance(factory, Mapping):
        factory = {str(name): to_config_name(one) for name, one in factory.items()}
    elif factory:
        factory = to_config_name(factory)
    return {"tools": [to_config_name(tool) for tool in settings.tools], "environment_factory": factory}


def _portable_source(source: object) -> str:
    """Return a local path as an absolute one, a hub id as it is, and a placeholder for a Python object."""
    if not isinstance(source, str):
        return IN_MEMORY
    path = user_path(source)
    return str(path.absolute()) if path.exists() else source
