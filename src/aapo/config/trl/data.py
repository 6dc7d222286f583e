"""Translating the several ways in which TRL and open-r1 name the training data."""

import re
from pathlib import Path
from typing import Annotated, Any

from aapo.config.fields import CommaSeparated
from aapo.config.trl.translation import Translation
from aapo.errors import AapoError
from aapo.utils.paths import user_path

_ENTRY_KEYS = {"path", "name", "split", "data_dir", "data_files", "columns", "fraction"}
_FILE_LOADERS = ("json", "csv", "parquet", "arrow")  # As a path, these only tell load_dataset the files' format.
_SINGLE_DATASET_KEYS = ("dataset_name", "dataset_id_or_path", "dataset_config", "dataset_train_split")


def translate_data(recipe: Translation) -> None:
    """Translate the keys that name datasets, turn `trl_prompts` on, and note the defaults that differ from TRL's."""
    pending = recipe.pending
    recipe.translated["trl_prompts"] = True
    entries = recipe.pop("datasets", list[dict[str, Any]], unless="dataset")
    if entries and "dataset" not in recipe.overrides:
        _translate_mixture(recipe, [{key: value for key, value in one.items() if value is not None} for one in entries])
    if pending.get("data_seed") == recipe.peek("seed", int, 42):  # Here, seed decides the order of the data.
        del pending["data_seed"]
    for name in ("dataset_mixer", "dataset_mixture"):
        if pending.pop(name, None):
            recipe.add_error(f"{name} is not offered. List the datasets under datasets instead.", unless="dataset")
    if configs := recipe.pop("dataset_configs", Annotated[list[Any], CommaSeparated]):
        pending["dataset_config"] = configs[0]
    if str(pending.get("dataset_config")).endswith(".parquet") and "dataset_name" in pending:
        # This is how the AAPO authors name one file of a dataset.
        pending["dataset_name"] = f"{pending['dataset_name']}/{pending.pop('dataset_config')}"
    recipe.note_default("max_prompt_length", "1024, and longer prompts are left out", "TRL has no limit")
    if recipe.effective.get("eval_dataset") is not None:
        recipe.note_default("num_generations_eval", 1, "TRL's default is num_generations")


def _translate_mixture(recipe: Translation, entries: list[dict[str, Any]]) -> None:
    """Turn TRL's `datasets` into one dataset, or into named ones with their weights.

    `entries` are the items of that key. A single one is written back into `recipe.pending`, as dataset_name and its
    related keys. Several replace those keys.
    """
    sources = [_translate_entry(recipe, entry) for entry in entries]
    if any("columns" in entry for entry in entries):
        recipe.notes.append("datasets: columns does not apply. Every column is kept, and the datasets' may differ.")
    if len(sources) == 1:
        flat_names = {"path": "dataset_name", "dataset_split": "dataset_train_split"}
        recipe.pending |= {flat_names.get(key, key): value for key, value in sources[0].items()}
        return
    recipe.ignore(*_SINGLE_DATASET_KEYS)
    _name_sources(recipe, entries, sources)


def translate_datasets_key(values: dict[str, Any]) -> dict[str, Any]:
    """Return one of aapo's own recipes with TRL's `datasets` replaced by `dataset` and `dataset_weights`.

    The weights are set only if every entry has a fraction. Raise if the recipe also sets `dataset`, if an entry is
    invalid, or if only some entries have a fraction.
    """
    if "dataset" in values:
        raise AapoError("The recipe sets both dataset and datasets. Remove one of them.")
    recipe = Translation({"datasets": values["datasets"]}, {})
    entries = recipe.pop("datasets", list[dict[str, Any]]) or []
    _name_sources(recipe, entries, [_translate_entry(recipe, entry) for entry in entries])
    if recipe.errors:
        raise AapoError("\n".join(recipe.errors))
    return recipe.translated | {name: value for name, value in values.items() if name != "datasets"}


def _name_sources(recipe: Translation, entries: list[dict[str, Any]], sources: list[dict[str, Any]]) -> None:
    """Set `dataset` to the sources, each named after its path, and `dataset_weights` to the entries' fractions.

    `entries` are the items of TRL's `datasets`, and `sources` are their translations. If only some entries have a
    fraction, an error is recorded instead of weights.
    """
    named: dict[str, object] = {}
    for number, source in enumerate(sources, 1):
        name = re.sub(r"[^\w-]+", "-", Path(source["path"]).name.partition(".")[0]).strip("-") or "data"
        named[f"{name}-{number}" if name in named else name] = source
    recipe.translated["dataset"] = named
    recipe.notes.append(f"The datasets are named {', '.join(named)}.")
    fractions = [entry["fraction"] for entry in entries if "fraction" in entry]
    if len(fractions) == len(entries):
        recipe.translated["dataset_weights"] = fractions
        recipe.notes.append("The fractions are shares of the prompts. TRL drops rows to meet them, and aapo does not.")
    elif fractions:
        recipe.add_error("datasets: give a fraction for every dataset, or for none.", unless="dataset_weights")


def _translate_entry(recipe: Translation, entry: dict[str, Any]) -> dict[str, Any]:
    """Convert one entry of `datasets`, whose keys are arguments of `load_dataset`, to aapo's path and options.

    For example, {"path": "a/b", "name": "main"} gives {"path": "a/b", "dataset_config": "main"}. Any data_dir and
    data_files become part of the path. An unknown key or a missing path is recorded as an error.
    """
    for key in sorted(entry.keys() - _ENTRY_KEYS):
        recipe.add_error(f"datasets: {key} is unknown. Remove it.")
    if "path" not in entry:
        recipe.add_error("datasets: an entry has no path. Give each a hub id or a folder.")
    path = str(entry.get("path"))
    source = {"path": path, "dataset_config": entry.get("name"), "dataset_split": entry.get("split")}
    if "data_files" in entry or "data_dir" in entry:
        source["path"] = _locate_files(recipe, path, entry)
    return {key: value for key, value in source.items() if value is not None}


def _locate_files(recipe: Translation, path: str, entry: dict[str, Any]) -> str:
    """Return the path of the one file, or the local folder, that data_dir and data_files select.

    `path` is the entry's hub id, folder or format, such as "json". A file on the hub gets a path that begins with
    hf://datasets/. If they select anything else, record an error and return `path`.
    """
    files, split = entry.get("data_files", ""), str(entry.get("split", "train"))
    if isinstance(files, dict):
        files = files.get(split)
    if isinstance(files, list) and len(files) == 1:
        (files,) = files
    is_local = path in _FILE_LOADERS or user_path(path).is_dir()
    if not isinstance(files, str) or "*" in files or "[" in split or not (files or is_local):
        recipe.add_error(
            f"datasets: data_files and data_dir of {path} must select one whole file or a local folder. "
            "List each file as a dataset of its own."
        )
        return path
    inside = Path(str(entry.get("data_dir", "")), files)
    if not is_local:
        return f"hf://datasets/{path}/{inside.as_posix()}"
    return str(inside if path in _FILE_LOADERS else path / inside)
