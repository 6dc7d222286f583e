"""What the files in a model's folder are."""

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
# The model's own weights in any format, and a trainer's state. Other tensors, such as voices, stay true.
_WEIGHTS = ["*.gguf", "*.onnx*", "*.tflite", "*.nemo", "*.ckpt", "*.h5", "*.msgpack", "*.ot", "*.index.json"]
_WEIGHTS += [
    f"{stem}*.{suffix}"
    for stem in ("model", "*_model", "consolidated", "optimizer", "scheduler", "scaler", "rng_state", "training_args")
    for suffix in ("safetensors", "bin", "pt", "pth", "npz")
]
# These describe weights, or a training run, that an export replaces.
_OUTDATED = [ADAPTER_CONFIG, "trainer_state.json", "quant*_config.json", "hf_quant_config.json"]


def weight_files(folder: Path) -> list[Path]:
    """Those that transformers loads: not an adapter's, nor others that lie about."""
    for name in ("model.safetensors", "pytorch_model.bin"):
        if (folder / name).is_file():
            return [folder / name]
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):  # loading reports a damaged index
            shards = set(json.loads((folder / f"{name}.index.json").read_bytes())["weight_map"].values())
            if present := sorted(folder / shard for shard in shards if (folder / shard).is_file()):
                return present
    return _all_weight_files(folder)


def _all_weight_files(folder: Path) -> list[Path]:
    tensors = [path for path in folder.glob("*.safetensors") if path.name != "adapter_model.safetensors"]
    return sorted(tensors) or sorted(folder.glob("pytorch_model*.bin"))


def fingerprint(folder: Path) -> str:
    """Of the content, so a moved model keeps it and a changed one does not. Stored keys depend on which files count."""
    return digest_files([folder / "config.json", *_all_weight_files(folder)])


def eight_bit_tensors(folder: Path) -> tuple[set[str], set[str]]:
    """From the files' headers: the names of the floats that are stored in a byte, and all names."""
    types: dict[str, str] = {}
    for path in weight_files(folder):
        with suppress(SafetensorError), safe_open(path, "pt") as file:  # loading reports damage
            types |= {name: file.get_slice(name).get_dtype() for name in file.keys()}  # noqa: SIM118
    return {name for name, kind in types.items() if kind.startswith("F8")}, set(types)


def is_companion(path: str) -> bool:
    """Whether a file stays true when the weights change: a tokenizer, a processor, a template, a licence."""
    parts = Path(path).parts
    is_hidden = any(part.startswith(".") or part == "__pycache__" for part in parts)
    return not is_hidden and not any(fnmatch(parts[-1], pattern) for pattern in _WEIGHTS + _OUTDATED)


@contextmanager
def without_adapter(folder: Path) -> Iterator[Path]:
    """The folder's own model alone: transformers would load an adapter that lies beside it."""
    if not (folder / ADAPTER_CONFIG).exists():
        yield folder
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as view:
        for path in folder.iterdir():
            if path.is_file() and path.name != ADAPTER_CONFIG:
                try:
                    Path(view, path.name).symlink_to(path.resolve())
                except OSError:  # Windows allows links only to some users
                    shutil.copyfile(path, Path(view, path.name))
        yield Path(view)
