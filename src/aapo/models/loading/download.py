"""Downloading a model from the Hugging Face hub, or finding it in the hub's local cache."""

import glob
import json
from collections.abc import Callable
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path

import huggingface_hub

from aapo import upstream
from aapo.errors import AapoError, summarise_error
from aapo.models.loading.files import ADAPTER_CONFIG, is_auxiliary_file, shard_names, weight_files
from aapo.utils.console import notice
from aapo.utils.hub import offline_if_hub_unreachable

_SMALL_FILES = ["*.json", "*.txt", "*.model", "*.jinja", "*.tiktoken", "*.py"]
_SAFETENSORS = ["model*.safetensors", "adapter_model.safetensors"]
_PICKLES = ["pytorch_model*.bin", "adapter_model.bin"]
_IN_SUBFOLDERS = ["*/*"]
_MODEL_WEIGHTS = [
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
]
_ADAPTER_WEIGHTS = ["adapter_model.safetensors", "adapter_model.bin"]
_FILES_THAT_AFFECT_PROMPTS = ["tokenizer_config.json", "chat_template.jinja"]
_MAX_AUXILIARY_BYTES = 1 << 26


def download_model(name: str, revision: str | None, with_weights: bool, trust_remote_code: bool) -> Path:
    """Return the folder of a model or an adapter in the hub's local cache, after downloading any files that it lacks.

    If the hub cannot be reached, the cached copy is used. Raise `AapoError` if a required file cannot be had.
    """
    with offline_if_hub_unreachable():
        try:
            return _download_snapshot(name, revision, with_weights)
        except Exception:  # A mirror may serve no file listing, and offline the cache may lack files that no run needs.
            return _download_file_by_file(name, revision, with_weights, trust_remote_code)


def _download_snapshot(name: str, revision: str | None, with_weights: bool) -> Path:
    """Download the model with `snapshot_download` and return its folder. Raise if it lacks a tokenizer or a weight.

    This goes by the repository's file listing, so it also brings the licence and other files that an export keeps.
    """

    def download(patterns: list[str], ignored: list[str] | None) -> Path:
        return Path(
            huggingface_hub.snapshot_download(name, revision=revision, allow_patterns=patterns, ignore_patterns=ignored)
        )

    folder = download(_SMALL_FILES + _SAFETENSORS if with_weights else _SMALL_FILES, _IN_SUBFOLDERS)
    if with_weights and not any(folder.glob("*.safetensors")):
        download(_PICKLES, _IN_SUBFOLDERS)
    if not any(folder.glob("tokenizer*")) or (with_weights and _missing_weight_files(folder)):
        raise FileNotFoundError(folder)  # Without a listing, the client may return whatever the cache holds.
    if missing := _missing_auxiliary_files(name, folder):
        with suppress(Exception):  # The model runs without its licence and the like.
            download([glob.escape(file) for file in missing], None)
    return folder


def _download_file_by_file(name: str, revision: str | None, with_weights: bool, trust_remote_code: bool) -> Path:
    """Download, one by one, the files that `from_pretrained` would ask for, and return the folder that holds them.

    Offline, the files come from the cache. Raise `AapoError` if a required file is missing.
    """
    failures: list[Exception] = []

    def try_download(file: str) -> Path | None:
        try:
            return Path(huggingface_hub.hf_hub_download(name, file, revision=revision))
        except Exception as error:  # Mirrors report a missing file in many ways, so the folder is checked afterwards.
            failures.append(error)
            return None

    config = try_download("config.json")
    adapter_config = try_download(ADAPTER_CONFIG)
    either_config = config or adapter_config
    if not either_config:
        raise _download_error(name, summarise_error(failures[0]))
    folder = either_config.parent
    try_download("generation_config.json")
    if not huggingface_hub.is_offline_mode():
        _download_tokenizer_and_code(name, revision, config, trust_remote_code)
    failures.clear()
    if with_weights and config:
        _download_weights(_MODEL_WEIGHTS, try_download)
    if with_weights and adapter_config:
        _download_weights(_ADAPTER_WEIGHTS, try_download)

    missing_auxiliary = _missing_auxiliary_files(name, folder)
    missing_required = [file for file in _FILES_THAT_AFFECT_PROMPTS if file in missing_auxiliary]
    if with_weights:
        missing_required += _missing_weight_files(folder)
    if missing_required:
        last_failure = f"; {summarise_error(failures[-1])}" if failures else ""
        raise _download_error(name, f"its cached copy lacks {missing_required[0]}{last_failure}")
    if "generation_config.json" in missing_auxiliary:
        notice(f"The cached copy of {name} lacks generation_config.json, which may name more end tokens.")
    return folder


def _download_tokenizer_and_code(name: str, revision: str | None, config: Path | None, trust_remote_code: bool) -> None:
    """Have transformers download the tokenizer and any remote code, since only it knows which files those are.

    Errors are ignored here. They are reported when the files are loaded.
    """
    from transformers import AutoTokenizer

    with suppress(Exception):
        AutoTokenizer.from_pretrained(name, revision=revision, trust_remote_code=trust_remote_code)
    if config and trust_remote_code:
        for reference in json.loads(config.read_bytes()).get("auto_map", {}).values():
            with suppress(Exception):
                upstream.download_remote_code(name, f"{reference.rpartition('.')[0]}.py", revision)


def _download_weights(candidates: list[str], try_download: Callable[[str], Path | None]) -> None:
    """Download the first of these files that exists and, if it is an index, the shards that it lists."""
    for candidate in candidates:
        if path := try_download(candidate):
            if path.suffix == ".json":
                for shard in shard_names(path):
                    try_download(shard)
            return


def _download_error(name: str, cause: str) -> AapoError:
    """Return the error which says that the model `name` is neither a local path nor available from the hub."""
    return AapoError(
        f"The model {name} is not a local path, and could not be had from the hub ({cause}). "
        "Check the name and the connection, and run 'hf auth login' for a gated model."
    )


def _missing_weight_files(folder: Path) -> list[str]:
    """Return the names of the shards that the folder's index lists but that are missing from the folder.

    If the folder has no weight file at all, return ["the weights"], which is worded for an error message.
    """
    present = weight_files(folder) or list(folder.glob("adapter_model.*"))
    if not present:
        return ["the weights"]
    index = next(folder.glob(f"*{present[0].suffix}.index.json"), None)
    return [shard for shard in shard_names(index) if not (folder / shard).exists()] if index else []


def _missing_auxiliary_files(name: str, snapshot: Path) -> list[str]:
    """Return the small files of the repository `name`, other than weights, that are not yet in `snapshot`.

    Of the files in subfolders, only chat templates count. This reads the file listing in the hub's local cache, and
    returns an empty list if there is none.
    """
    try:
        listing = huggingface_hub.get_cached_repo_tree(name, revision=snapshot.name)
    except Exception:  # Older clients keep no listing.
        return []
    return [
        file.path
        for file in listing
        if is_auxiliary_file(file.path)
        and file.size <= _MAX_AUXILIARY_BYTES
        and not (snapshot / file.path).exists()
        and (not fnmatch(file.path, "*/*") or fnmatch(file.path, "additional_chat_templates/*"))
    ]
