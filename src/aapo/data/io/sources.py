"""Reading the rows of any source: a file, a folder, a hub id, a built-in set or an object in memory."""

import json
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aapo.data.io.formats import DATA_SUFFIXES, read_file
from aapo.data.rows import ArrowRow, NumberedRows, validate_row
from aapo.data.synthetic import arithmetic
from aapo.errors import AapoError, did_you_mean, summarise_error
from aapo.testbed import chains, task
from aapo.utils.paths import user_path
from aapo.utils.text import MAX_ROW_CHARACTERS, read_text

IN_MEMORY = "<in memory>"  # Messages and stored recipes call a Python object by this name.
_DEFAULT_CONFIGS = {"openai/gsm8k": "main"}


@dataclass(frozen=True)
class Location:
    """A source of rows, with the config, split and encoding in which to read it."""

    source: Any  # This is a path, a hub id, a built-in name, or an object such as a Dataset or a list of dicts.
    config: str | None = None
    split: str | None = None
    encoding: str | None = None
    default_split: str = "train"  # This is read if `split` is unset and the source has several.

    def __str__(self) -> str:
        return self.source if isinstance(self.source, str) else IN_MEMORY


def read_source(location: Location, known_columns: Collection[str], limit: int = MAX_ROW_CHARACTERS) -> NumberedRows:
    """Return the rows of a source, each with its number. The numbers run on through a source of several files.

    `known_columns` are the `column_key`s of the columns that the caller can use. They help to find a table's header,
    and the rows inside a JSON document. `limit` is the most characters that a row of a JSON file may have.
    """
    source = location.source
    if not isinstance(source, str):
        return _read_in_memory(source, location)
    if source in arithmetic.SETS:
        return _read_in_memory(arithmetic.problems(source), location)
    for testbed in (task, chains):
        if source in testbed.DATASET_NAMES:
            return _read_in_memory(testbed.generate_problems(source), location)
    if source == IN_MEMORY:
        raise AapoError("This recipe came from a run whose data was passed in Python. Name a file instead.")
    path = user_path(source)
    if source.startswith("hf://datasets/"):
        files = [_download_hub_file(source)]
    elif path.is_dir():
        files = _find_split_files(path, location)
    elif path.exists():
        files = [path]
    elif re.fullmatch(r"\w[\w.-]*/[\w.-]+", source) and not _looks_local(path):
        return _read_in_memory(_load_from_hub(location), location)
    else:
        siblings = [str(sibling) for sibling in path.parent.glob("*")]
        hint = did_you_mean(str(path), siblings) or " Give a path, or a hub id such as openai/gsm8k."
        raise AapoError(f"There is no file or folder {source}.{hint}")
    return _concatenate(read_file(file, known_columns, location.encoding, limit) for file in files)


def _concatenate(files: Iterable[NumberedRows]) -> NumberedRows:
    """Yield the rows of all files, with each file's numbers following on from the last number of the one before."""
    last = 0
    for rows in files:
        offset = last
        for number, row in rows:
            last = offset + number
            yield last, row


def _is_data_file(path: Path) -> bool:
    """Return whether the name ends in a data format's suffix, with or without .gz. The file need not exist."""
    return path.name.lower().removesuffix(".gz").endswith(DATA_SUFFIXES)


def _looks_local(path: Path) -> bool:
    """Return whether a path that does not exist is more likely a mistyped file than a hub id."""
    return _is_data_file(path) or path.parent.is_dir()


def _choose_split_name(splits: Collection[str], location: Location) -> str:
    """Return the split that the location names, or else the only split, or else the location's default.

    Raise if that is not one of `splits`.
    """
    if location.split is None and len(splits) == 1:
        return next(iter(splits))
    split = location.split or location.default_split
    if split not in splits:
        raise AapoError(f"{location} has no split '{split}'. Set dataset_split to one of: {', '.join(splits)}.")
    return split


def _find_split_files(folder: Path, location: Location) -> list[Path]:
    """Return the files of one split in a `save_to_disk` folder, or in a folder of files named after their splits."""
    try:
        if (folder / "dataset_dict.json").exists():
            splits = json.loads(read_text(folder / "dataset_dict.json"))["splits"]
            folder = folder / _choose_split_name(splits, location)
        if (folder / "state.json").exists():  # This lists the data files, and so leaves out cache-*.arrow.
            state = json.loads(read_text(folder / "state.json"))
            return [folder / entry["filename"] for entry in state["_data_files"]]
    except (ValueError, KeyError, TypeError):
        raise AapoError(f"{folder} is a damaged save_to_disk folder. Save the dataset again.") from None
    files_by_split: dict[str, list[Path]] = {}
    for path in sorted([*folder.glob("*"), *folder.glob("data/*")]):
        if path.is_file() and _is_data_file(path) and not path.name.startswith((".", "~$", "cache-")):
            split = re.sub(r"(-\d+-of-\d+.*|\..*)", "", path.name)  # "train-00000-of-00002.parquet" gives "train".
            files_by_split.setdefault(split, []).append(path)
    if not files_by_split:
        raise AapoError(f"{folder} holds no data file. Name a file, or the folder that holds it.")
    files = files_by_split[_choose_split_name(files_by_split, location)]
    if len({path.suffix for path in files}) > 1:
        raise AapoError(f"{folder} holds {' and '.join(path.name for path in files)}. Name one of them.")
    return files


def select_split(dataset: object, location: Location) -> object:
    """Return the location's split of a `DatasetDict`, and any other dataset as it is."""
    if isinstance(dataset, Mapping) and type(dataset).__name__.endswith("DatasetDict"):
        return dataset[_choose_split_name(dataset, location)]
    return dataset


def _read_in_memory(dataset: object, location: Location) -> NumberedRows:
    """Return the numbered rows of a Python object, such as a Dataset, a DataFrame or a list of dicts."""
    dataset = select_split(dataset, location)
    if isinstance(dataset, Mapping | bytes) or not isinstance(dataset, Iterable):
        raise AapoError(
            f"A {type(dataset).__name__} cannot be a dataset. Give a path, a hub id, a Dataset or a list of dicts."
        )
    return ((number, validate_row(row, location, number)) for number, row in enumerate(iterate_rows(dataset), 1))


def iterate_rows(dataset: Any) -> Iterable[object]:
    """Return the rows of an iterable. Those of a DataFrame or a Dataset are marked as `ArrowRow`s."""
    # The types are told by name, so that neither pandas nor datasets has to be imported.
    if type(dataset).__name__ == "DataFrame":
        return map(ArrowRow, dataset.to_dict("records"))
    if type(dataset).__module__.startswith("datasets."):
        return (ArrowRow(row) if isinstance(row, dict) else row for row in dataset)
    return dataset


def _load_from_hub(location: Location) -> object:
    """Return what `datasets.load_dataset` gives for the location, which is a `DatasetDict` if it names no split."""
    from datasets import load_dataset

    from aapo.utils.hub import offline_if_hub_unreachable

    config = location.config or _DEFAULT_CONFIGS.get(location.source)
    with offline_if_hub_unreachable():
        try:
            return load_dataset(location.source, config, split=location.split)
        except ValueError as error:  # Its message lists the configs or the splits, over several lines.
            cause = " ".join(str(error).partition("Example of usage")[0].split())
            raise AapoError(f"{location} cannot be loaded ({cause}). Check dataset_config and dataset_split.") from None
        except Exception as error:
            raise _hub_error(location.source, error) from None


def _download_hub_file(address: str) -> Path:
    """Download the file at hf://datasets/OWNER/NAME/FILE, and return its local path."""
    from huggingface_hub import hf_hub_download

    from aapo.utils.hub import offline_if_hub_unreachable

    with offline_if_hub_unreachable():
        try:
            owner, name, file = address.removeprefix("hf://datasets/").split("/", 2)
            return Path(hf_hub_download(f"{owner}/{name}", file, repo_type="dataset"))
        except Exception as error:
            raise _hub_error(address, error) from None


def _hub_error(source: str, error: Exception) -> AapoError:
    """Return the error which says that `source` is no local path, and that fetching it from the hub failed."""
    return AapoError(
        f"{source} is not a local path, and could not be had from the hub ({summarise_error(error)}). "
        "Check the name and the connection, or use a local copy (data_dir, for a named benchmark)."
    )
