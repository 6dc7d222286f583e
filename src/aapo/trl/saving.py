"""Writing a trainer's model for `save_model`, into a folder that may hold other files."""

import json
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

from transformers import PreTrainedTokenizerBase

from aapo.errors import AapoError
from aapo.models.loading.files import ADAPTER_CONFIG
from aapo.utils.storage import PARTIAL_SUFFIX

# If an earlier save left one of these beside the new weights, transformers might load it instead of them.
_WEIGHT_FILES = ("model.safetensors", "model-*-of-*.safetensors", "model.safetensors.index.json")


def save_model_files(model: Any, tokenizer: PreTrainedTokenizerBase | None, base_name: str, folder: Path) -> list[str]:
    """Save `model`, a loaded model or the path of an export, into `folder`, and return the top-level names written.

    Unless the model is an adapter, the weight files of an earlier save are deleted. An adapter's config gets
    `base_name` as its base model, if it names none or an absolute path. Without a `tokenizer`, the export's own is
    kept.
    """
    if folder.is_file():
        raise AapoError(f"{folder} is a file. Name a folder to save the model in.")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".model-", suffix=PARTIAL_SUFFIX, dir=folder) as scratch_name:
        scratch = Path(scratch_name)
        if isinstance(model, Path):
            shutil.copytree(model, scratch, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".*"))
        else:
            model.save_pretrained(scratch)
        if tokenizer is not None:
            tokenizer.save_pretrained(scratch)
        adapter_config = scratch / ADAPTER_CONFIG
        if adapter_config.exists():
            _name_the_base(adapter_config, base_name)
        names = [path.relative_to(scratch) for path in scratch.rglob("*") if path.is_file()]
        stale = [] if adapter_config.exists() else [path for one in _WEIGHT_FILES for path in folder.glob(one)]
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (scratch / name).replace(folder / name)
        for path in set(stale) - {folder / name for name in names}:
            path.unlink()
    return [name.parts[0] for name in names]


def _name_the_base(file: Path, base_name: str) -> None:
    """Set the base model in an adapter's config file to `base_name`, if the file names none or an absolute path.

    Such a path is usually that of a copy in a cache. The file is left alone if `base_name` is itself an adapter.
    """
    config = json.loads(file.read_bytes())
    stored = config.get("base_model_name_or_path")
    if base_name and (not stored or os.path.isabs(stored)) and not Path(base_name, ADAPTER_CONFIG).exists():
        config["base_model_name_or_path"] = os.path.abspath(base_name) if os.path.isdir(base_name) else base_name
        file.write_text(json.dumps(config, indent=2, sort_keys=True), encoding="utf-8")
