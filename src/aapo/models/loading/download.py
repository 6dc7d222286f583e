"""A model from the hub, or from what the hub's cache holds of it."""

import json
from collections.abc import Callable
from contextlib import suppress
from fnmatch import fnmatch
from glob import escape
from pathlib import Path

import huggingface_hub

from aapo.errors import AapoError, summarise
from aapo.models.loading.files import ADAPTER_CONFIG, is_companion, weight_files
from aapo.utils.console import notice
from aapo.utils.hub import hub_access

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
_SHAPE_PROMPTS = ["tokenizer_config.json", "chat_template.jinja"]
_LARGEST_COMPANION = 1 << 26


def download(name: str, revision: str | None, weights: bool, trust_remote_code: bool = False) -> Path:
    """The model's folder in the hub's cache."""
    with hub_access():
        try:
            return _fetch_from_listing(name, revision, weights)
        except Exception:  # a mirror may serve no listing, and offline the cache may lack files that no run needs
            return _fetch_by_name(name, revision, weights, trust_remote_code)


def _fetch_from_listing(name: str, revision: str | None, weights: bool) -> Path:
    """This also brings the licence and other files that an export keeps, which no loader asks for."""

    def fetch(patterns: list[str], ignored: list[str] | None) -> Path:
        found = huggingface_hub.snapshot_download(
            name, revision=revision, allow_patterns=patterns, ignore_patterns=ignored
        )
        return Path(found)

    folder = fetch(_SMALL_FILES + _SAFETENSORS if weights else _SMALL_FILES, _IN_SUBFOLDERS)
    if weights and not any(folder.glob("*.safetensors")):
        fetch(_PICKLES, _IN_SUBFOLDERS)
    if not any(folder.glob("tokenizer*")) or (weights and _absent_weights(folder)):
        raise FileNotFoundError(folder)  # without a listing, the client may return whatever the cache holds
    if companions := _absent_companions(name, folder):
        with suppress(Exception):  # the model runs without its licence and the like
            fetch(list(map(escape, companions)), None)
    return folder


def _fetch_by_name(name: str, revision: str | None, weights: bool, trust_remote_code: bool) -> Path:
    """Ask for the files that `from_pretrained` asks for. Offline, they come from the cache."""
    failures: list[Exception] = []

    def fetch(file: str) -> Path | None:
        try:
            return Path(huggingface_hub.hf_hub_download(name, file, revision=revision))
        except Exception as error:  # mirrors report an absent file in many ways, so the folder is checked afterwards
            failures.append(error)
            return None

    config, adapter = fetch("config.json"), fetch(ADAPTER_CONFIG)
    if not (found := config or adapter):
        raise _not_fetched(name, summarise(failures[0]))
    folder = found.parent
    fetch("generation_config.json")
    if not huggingface_hub.constants.HF_HUB_OFFLINE:
        _fetch_tokenizer_and_code(name, revision, config, trust_remote_code)
    failures.clear()
    if weights and config:
        _fetch_first(_MODEL_WEIGHTS, fetch)
    if weights and adapter:
        _fetch_first(_ADAPTER_WEIGHTS, fetch)

    absent = _absent_companions(name, folder)
    lacking = [file for file in _SHAPE_PROMPTS if file in absent] + (_absent_weights(folder) if weights else [])
    if lacking:
        raise _not_fetched(name, "; ".join([f"its cached copy lacks {lacking[0]}", *map(summarise, failures[-1:])]))
    if "generation_config.json" in absent:
        notice(f"The cached copy of {name} lacks generation_config.json, which may name more end tokens.")
    return folder


def _fetch_tokenizer_and_code(name: str, revision: str | None, config: Path | None, trust_remote_code: bool) -> None:
    """Only transformers knows which files these are. Whatever is wrong with them is reported when they are loaded."""
    from transformers import AutoTokenizer
    from transformers.dynamic_module_utils import get_cached_module_file

    with suppress(Exception):
        AutoTokenizer.from_pretrained(name, revision=revision, trust_remote_code=trust_remote_code)
    if config and trust_remote_code:
        for reference in json.loads(config.read_bytes()).get("auto_map", {}).values():
            with suppress(Exception):
                get_cached_module_file(name, f"{reference.rpartition('.')[0]}.py", revision=revision)


def _fetch_first(files: list[str], fetch: Callable[[str], Path | None]) -> None:
    """Fetch the first of these that exists, and its shards if it is an index."""
    found = next(filter(None, map(fetch, files)), None)
    for shard in _shards(found) if found and found.suffix == ".json" else ():
        fetch(shard)


def _not_fetched(name: str, cause: str) -> AapoError:
    return AapoError(
        f"The model {name} is not a local path, and could not be had from the hub ({cause}). "
        "Check the name and the connection, and run 'hf auth login' for a gated model."
    )


def _shards(index: Path) -> list[str]:
    return sorted(set(json.loads(index.read_bytes())["weight_map"].values()))


def _absent_weights(folder: Path) -> list[str]:
    if not (present := weight_files(folder) or list(folder.glob("adapter_model.*"))):
        return ["the weights"]
    index = next(folder.glob(f"*{present[0].suffix}.index.json"), None)
    return [shard for shard in _shards(index) if not (folder / shard).exists()] if index else []


def _absent_companions(name: str, snapshot: Path) -> list[str]:
    try:
        listing = huggingface_hub.get_cached_repo_tree(name, revision=snapshot.name)
    except Exception:  # older clients keep no listing
        return []
    return [
        file.path
        for file in listing
        if is_companion(file.path)
        and file.size <= _LARGEST_COMPANION
        and not (snapshot / file.path).exists()
        and (not fnmatch(file.path, "*/*") or fnmatch(file.path, "additional_chat_templates/*"))
    ]
