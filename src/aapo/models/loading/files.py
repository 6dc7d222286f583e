"""Telling apart the files in a model's folder: the weights, and the auxiliary files that an export copies."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatch
from pathlib import Path

from safetensors import SafetensorError, safe_open

from aapo.utils.storage import digest_files

ADAPTER_CONFIG = "adapter_config.json"
CHECKPOINT_STATE = "state.json"
# These match the model's own weights in any format, and a trainer's state. Other tensors, such as voices, stay valid.
_WEIGHTS = ["*.gguf", "*.onnx*", "*.tflite", "*.nemo", "*.ckpt", "*.h5", "*.msgpack", "*.ot", "*.index.json"]
_WEIGHTS += [
    f"{stem}*.{suffix}"
    for stem in ("model", "*_model", "consolidated", "optimizer", "scheduler", "scaler", "rng_state", "training_args")
    for suffix in ("safetensors", "bin", "pt", "pth", "npz")
]
# These describe weights, or a training run, that an export replaces.
_OUTDATED = [ADAPTER_CONFIG, "trainer_state.json", "quant*_config.json", "hf_quant_config.json"]


def weight_files(folder: Path) -> list[Path]:
    """Return the weight files that transformers would load. An adapter's weights and stray tensors are left out."""
    for name in ("model.safetensors", "pytorch_model.bin"):
        if (folder / name).is_file():
            return [folder / name]
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):  # Loading reports a damaged index.
            shards = shard_names(folder / f"{name}.index.json")
            if present := sorted(folder / shard for shard in shards if (folder / shard).is_file()):
                return present
    return _all_weight_files(folder)


def shard_names(index: Path) -> list[str]:
    """Return the sorted names of the weight files that an index, such as model.safetensors.index.json, lists."""
    return sorted(set(json.loads(index.read_bytes())["weight_map"].values()))


def _all_weight_files(folder: Path) -> list[Path]:
    """Return the folder's safetensors files, other than an adapter's. If it has none, return pytorch_model*.bin."""
    safetensors = [path for path in folder.glob("*.safetensors") if path.name != "adapter_model.safetensors"]
    return sorted(safetensors) or sorted(folder.glob("pytorch_model*.bin"))


def model_fingerprint(folder: Path) -> str:
    """Return a hash of a model's config and weights, which is the same wherever the folder is moved.

    Runs and reference caches store this hash, so the choice of files must not change.
    """
    return digest_files([folder / "config.json", *_all_weight_files(folder)])


def stored_dtypes(folder: Path) -> dict[str, str]:
    """Map the name of each tensor in the folder's weight files to its stored type, such as "BF16" or "F8_E4M3".

    Only the headers of safetensors files are read. Pickled and damaged files are skipped.
    """
    dtypes: dict[str, str] = {}
    for path in weight_files(folder):
        with suppress(SafetensorError), safe_open(path, "pt") as file:  # Loading reports a damaged file.
            dtypes |= {name: file.get_slice(name).get_dtype() for name in file.keys()}  # noqa: SIM118
    return dtypes


def is_auxiliary_file(path: str) -> bool:
    """Return whether an export should copy the file at this path, as it does a tokenizer, a template or a licence.

    That is true of all but hidden files, weights, and files that describe the old weights or their training.
    """
    parts = Path(path).parts
    is_hidden = any(part.startswith(".") or part == "__pycache__" for part in parts)
    return not is_hidden and not any(fnmatch(parts[-1], pattern) for pattern in _WEIGHTS + _OUTDATED)


@contextmanager
def without_adapter(folder: Path) -> Iterator[Path]:
    """Yield a folder with the same model but no adapter config, so that transformers loads the base model alone.

    That is `folder` itself if it has no such config, and otherwise a temporary folder of links to its other files.
    """
    if not (folder / ADAPTER_CONFIG).exists():
        yield folder
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as view:
        for path in folder.iterdir():
            if path.is_file() and path.name != ADAPTER_CONFIG:
                try:
                    Path(view, path.name).symlink_to(path.resolve())
                except OSError:  # Windows lets only some users make links.
                    shutil.copyfile(path, Path(view, path.name))
        yield Path(view)
