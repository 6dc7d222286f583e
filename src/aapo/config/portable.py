"""Turning settings back into plain values, which can be stored and mean the same from any working folder."""

from collections.abc import Mapping, Sequence
from typing import Any

from aapo.config.agent import AgentSettings
from aapo.config.rewards import RewardSettings
from aapo.config.training import TrainSettings
from aapo.data.io.sources import IN_MEMORY
from aapo.data.mixtures import is_named, source_and_own_settings
from aapo.rewards.builtin import BUILT_IN_REWARD_NAMES
from aapo.runs.compat.carried_settings import unresolved_names
from aapo.tools.mcp_servers import is_mcp_entry, portable_mcp_entry
from aapo.tools.schema_tools import normalise_schema, split_schema_entry
from aapo.user_code.functions import to_config_name
from aapo.utils.paths import user_path


def as_recipe(settings: TrainSettings) -> dict[str, Any]:
    """Return the settings as a recipe, in which paths are absolute and functions are given by name.

    Data that was passed as a Python object becomes a placeholder. Unset settings that an existing run folder may still
    decide are left out.
    """
    left_out = unresolved_names(settings)
    recipe = {name: getattr(settings, name) for name in TrainSettings.model_fields if name not in left_out}
    for name in ("model", "processing_class", "dataset", "warm_start_dataset", "data_dir", "teacher_model"):
        if recipe[name] is not None:
            recipe[name] = portable_source(recipe[name])
    recipe["reference_cache"] = _portable_cache(settings.reference_cache)
    recipe["output_dir"] = str(user_path(settings.output_dir).absolute())
    recipe["eval_dataset"] = portable_sources(settings.eval_dataset)
    return recipe | portable_reward_settings(settings) | portable_tool_settings(settings)


def portable_reward_settings(settings: RewardSettings) -> dict[str, Any]:
    """Return `reward_funcs`, `reward_processing_classes` and `judge_cache` as they are written in a recipe.

    Functions are given by name, and local paths are absolute.
    """
    tokenizers = settings.reward_processing_classes
    return {
        "reward_funcs": [_portable_reward(reward) for reward in settings.reward_funcs],
        "reward_processing_classes": tokenizers and [one and portable_source(one) for one in tokenizers],
        "judge_cache": _portable_cache(settings.judge_cache),
    }


def portable_tool_settings(settings: AgentSettings) -> dict[str, Any]:
    """Return `tools`, `environment_factory` and `agent`, with each function or class given by name."""
    factory = settings.environment_factory
    if isinstance(factory, Mapping):
        factory = {str(name): to_config_name(one) for name, one in factory.items()}
    elif factory:
        factory = to_config_name(factory)
    agent = to_config_name(settings.agent) if settings.agent else None
    return {"tools": list(map(_portable_tool, settings.tools)), "environment_factory": factory, "agent": agent}


def portable_sources(sources: Sequence[object] | Mapping[str, object]) -> Any:
    """Apply `portable_source` to a list of data sources, or to a mapping of named ones."""
    return portable_source(sources) if isinstance(sources, Mapping) else [portable_source(one) for one in sources]


def portable_source(source: object) -> Any:
    """Return an existing local path as an absolute one, other text as it is, and a placeholder for a Python object.

    For a mapping of named sources, return a mapping in which each has been converted in this way.
    """
    if is_named(source):
        return {name: _portable_named_source(one) for name, one in source.items()}
    if not isinstance(source, str):
        return IN_MEMORY
    path = user_path(source)
    return str(path.absolute()) if path.exists() else source


def _portable_named_source(source: object) -> object:
    """Apply `portable_source` to one entry of a mapping of datasets, keeping any options that the entry has."""
    path, own_options = source_and_own_settings(source)
    return {"path": portable_source(path), **own_options} if own_options else portable_source(path)


def _portable_reward(reward: object) -> str:
    """Return a reward as a recipe names it, with the absolute path of a function's file or of a model's folder.

    A built-in name stays as it is, even if a folder has that name too.
    """
    is_named_model = isinstance(reward, str) and ":" not in reward and reward not in (*BUILT_IN_REWARD_NAMES, "judge")
    return portable_source(reward) if is_named_model else to_config_name(reward)


def _portable_tool(tool: object) -> object:
    """Return a tool as a recipe gives it: a function's name, an MCP entry, or a schema with its function's name."""
    if is_mcp_entry(tool):
        return portable_mcp_entry(str(tool))
    if parts := split_schema_entry(tool):
        return {"schema": normalise_schema(parts[0]), "function": to_config_name(parts[1])}
    return to_config_name(tool)


def _portable_cache(folder: str | None) -> str | None:
    """Return a cache folder as an absolute path. "auto" and None stay as they are."""
    return folder if folder in ("auto", None) else str(user_path(str(folder)).absolute())
