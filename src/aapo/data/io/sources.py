"""Finding the rows behind a path, a hub id or an object in memory."""

import json
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from aapo.data.io.formats import SUFFIXES, read_file
from aapo.data.rows import ArrowRow, NumberedRows, check_row
from aapo.data.synthetic import arithmetic
from aapo.errors import AapoError, did_you_mean, summarise
from aapo.testbed import task
from aapo.utils.paths import user_path
from aapo.utils.text import MAX_ROW_CHARACTERS, read_text

IN_MEMORY = "<in memory>"
_DEFAULT_CONFIGS = {"openai/gsm8k": "main"}


@dataclass(frozen=True)
class Location:
    source: Any
    config: str | None = None
    split: str | None = None
    encoding: str | None = None
    usual_split: str = "train"

    def __str__(self) -> str:
        return self.source if isinstance(self.source, str) else IN_MEMORY


def read_source(location: Location, known: Collection[str], limit: int = MAX_ROW_CHARACTERS) -> NumberedRows:
    source = location.source
    if not isinstance(source, str):
        return _read_objects(source, location)
    if source in arithmetic.SETS:
        return _read_objects(arithmetic.problems(source), location)
    if source in task.SETS:
        return _read_objects(task.problems(source), location)
    if source == IN_MEMORY:
        raise AapoError("This recipe came from a run whose data was passed in Python. Name a file instead.")
    path = user_path(source)
    if source.startswith("hf://datasets/"):
        files = [_download(source)]
    elif path.is_dir():
        files = _files_in(path, location)
    elif path.exists():
        files = [path]
    elif re.fullmatch(r"\w[\w.-]*/[\w.-]+", source) and not _looks_local(path):
        return _read_objects(_load_from_hub(location), location)
    else:
        siblings = [str(sibling) for sibling in path.parent.glob("*")]
        hint = did_you_mean(str(path), siblings) or " Give a path, or a hub id such as openai/gsm8k."
        raise AapoError(f"There is no file or folder {source}.{hint}")
    return chain.from_iterable(read_file(file, known, location.encoding, limit) for file in files)


def _is_data_file(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(SUFFIXES)


def _looks_local(path: Path) -> bool:
    return _is_data_file(path) or path.parent.is_dir()


def _choose_split(splits: Collection[str], location: Location) -> str:
    if location.split is None and len(splits) == 1:
        return next(iter(splits))
    wanted = location.split or location.usual_split
    if wanted not in splits:
        raise AapoError(f"{location} has no split '{wanted}'. Set dataset_split to one of: {', '.join(splits)}.")
    return wanted


def _files_in(folder: Path, location: Location) -> list[Path]:
    try:
        if (folder / "dataset_dict.json").exists():
            splits = json.loads(read_text(folder / "dataset_dict.json"))["splits"]
            folder = folder / _choose_split(splits, location)
        if (folder / "state.json").exists():  # lists the data, and so leaves out cache-*.arrow
            state = json.loads(read_text(folder / "state.json"))
            return [folder / entry["filename"] for entry in state["_data_files"]]
    except (ValueError, KeyError, TypeError):
        raise AapoError(f"{folder} is a damaged save_to_disk folder. Save the dataset again.") from None
    by_split: dict[str, list[Path]] = {}
    for path in sorted([*folder.glob("*"), *folder.glob("data/*")]):
        if path.is_file() and _is_data_file(path) and not path.name.startswith((".", "~$", "cache-")):
            by_split.setdefault(re.sub(r"(-\d+-of-\d+.*|\..*)", "", path.name), []).append(path)
    if not by_split:
        raise AapoError(f"{folder} holds no data file. Name a file, or the folder that holds it.")
    files = by_split[_choose_split(by_split, location)]
    if len({path.suffix for path in files}) > 1:
        raise AapoError(f"{folder} holds {' and '.join(path.name for path in files)}. Name one of them.")
    return files


def chosen_split(rows: Any, location: Location) -> Any:
    is_split = isinstance(rows, Mapping) and type(rows).__name__.endswith("DatasetDict")
    return rows[_choose_split(rows, location)] if is_split else rows


def _read_objects(rows: Any, location: Location) -> NumberedRows:
    rows = chosen_split(rows, location)
    if isinstance(rows, Mapping | bytes) or not isinstance(rows, Iterable):
        raise AapoError(
            f"A {type(rows).__name__} cannot be a dataset. Give a path, a hub id, a Dataset or a list of dicts."
        )
    return ((number, check_row(row, location, number)) for number, row in enumerate(rows_of(rows), 1))


def rows_of(table: Any) -> Iterable[Any]:
    if type(table).__name__ == "DataFrame":
        return map(ArrowRow, table.to_dict("records"))
    if type(table).__module__.startswith("datasets."):
        return (ArrowRow(row) if isinstance(row, dict) else row for row in table)
    return table


def _load_from_hub(location: Location) -> Any:
    from datasets import load_dataset

    from aapo.utils.hub import hub_access

    config = location.config or _DEFAULT_CONFIGS.get(location.source)
    with hub_access():
        try:
            return load_dataset(location.source, config, split=location.split)
        except ValueError as error:  # its message lists the configs or the splits, over several lines
            said = " ".join(str(error).partition("Example of usage")[0].split())
            raise AapoError(f"{location} cannot be loaded ({said}). Check dataset_config and dataset_split.") from None
        except Exception as error:
            raise _hub_error(location.source, error) from None


def _download(address: str) -> Path:
    from huggingface_hub import hf_hub_download

    from aapo.utils.hub import hub_access

    with hub_access():
        try:
            owner, name, file = address.removeprefix("hf://datasets/").split("/", 2)
            return Path(hf_hub_download(f"{owner}/{name}", file, repo_type="dataset"))
        except Exception as error:
            raise _hub_error(address, error) from None


def _hub_error(source: str, error: Exception) -> AapoError:
    return AapoError(
        f"{source} is not a local path, and could not be had from the hub ({summarise(error)}). "
        "Check the name and the connection, or use a local copy (data_dir, for a named benchmark)."
    )
