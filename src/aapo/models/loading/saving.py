"""Writing a model as a folder that can replace the one it came from, and checking that the folder loads."""

import copy
import json
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
import transformers
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor
from transformers import GenerationConfig, PreTrainedConfig, PreTrainedModel

from aapo import upstream
from aapo.errors import AapoError, summarise_error
from aapo.models.loading.files import ADAPTER_CONFIG, is_auxiliary_file, stored_dtypes, weight_files
from aapo.utils.console import notice
from aapo.utils.failures import is_out_of_memory

# A quantised checkpoint stores its scales and packed blocks under names that end in these.
_SCALES = ("_scale", "_scales", "_scale_inv", "_blocks", "absmax", "quant_map", "_nf4", "_fp4", "SCB", "weight_format")


def save_weights(model: PreTrainedModel, folder: Path, origin: Path) -> None:
    """Write the model's weights and config into `folder`.

    `origin` is the folder that the model was loaded from. Any of its tensors that transformers does not load, such as
    heads for multi-token prediction, are written too.
    """
    ignored = _tensors_not_loaded(model, origin)
    options = {"max_shard_size": "5GB"} if ignored else {}  # The last shard is written twice, so it is kept small.
    with without_generation_config(model):
        model.save_pretrained(folder, save_original_format=should_save_original_format(model), **options)
    if ignored:
        _append_to_last_shard(ignored, folder)


@contextmanager
def without_generation_config(model: PreTrainedModel) -> Iterator[None]:
    """Replace the model's generation config by a default one inside this context.

    transformers refuses to save some generation configs, although it loads them.
    """
    original = getattr(model, "generation_config", None)
    model.generation_config = GenerationConfig()
    try:
        yield
    finally:
        model.generation_config = original


def should_save_original_format(model: PreTrainedModel) -> bool:
    """Return the value to pass to `save_pretrained` as `save_original_format`, so that the saved model loads again.

    True is preferred, because other programs read the checkpoint's original layout. Raise `AapoError` if neither value
    works. Each is tried on names and shapes alone, and nothing is written.
    """
    tensors = model.state_dict(keep_vars=True)
    tied = {
        name for name, other in upstream.tied_weight_names(model).items() if tensors.get(name) is tensors.get(other)
    }
    meta_tensors = {name: tensor.detach().to("meta") for name, tensor in tensors.items() if name not in tied}
    failures = []
    for original_format in (True, False):
        try:
            saved = upstream.revert_weight_conversions(model, dict(meta_tensors)) if original_format else meta_tensors
            _check_loads_back(model, None, config=copy.deepcopy(model.config), state_dict=saved)
        except Exception as error:  # A conversion may fail in any way.
            if is_out_of_memory(error):
                raise
            failures.append(summarise_error(error))
        else:
            return original_format
    raise AapoError(f"transformers cannot save a {type(model).__name__} and load it again ({failures[0]}).")


def check_saved(model: PreTrainedModel, folder: Path) -> None:
    """Raise an error unless transformers finds each of the model's weights in `folder`, in the right shape."""
    try:
        _check_loads_back(model, folder)
    except Exception as error:
        raise AapoError(
            f"The model did not load as it was written ({summarise_error(error)}). Nothing of the training is lost: "
            "the same command exports it again, and 'aapo eval' takes its checkpoints."
        ) from None


def _check_loads_back(model: PreTrainedModel, folder: Path | None, **arguments: object) -> None:
    """Raise `ValueError` unless `from_pretrained` gives back every weight of `model`, in the right shape.

    It loads onto the meta device, from `folder` or, if that is None, from a `state_dict` among the arguments.
    """
    with _without_transformers_warnings():
        loaded, report = type(model).from_pretrained(
            folder, device_map="meta", dtype=torch.float32, use_kernels=False, output_loading_info=True, **arguments
        )
    if report["missing_keys"]:
        raise ValueError(f"{min(report['missing_keys'])} is missing")
    loaded_tensors = loaded.state_dict()
    for name, tensor in model.state_dict().items():
        if name not in loaded_tensors or loaded_tensors[name].shape != tensor.shape:
            raise ValueError(f"{name} does not come back in the shape {list(tensor.shape)}")


@contextmanager
def _without_transformers_warnings() -> Iterator[None]:
    verbosity = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity_error()
    try:
        yield
    finally:
        transformers.logging.set_verbosity(verbosity)


def _tensors_not_loaded(model: PreTrainedModel, origin: Path) -> dict[str, Tensor]:
    """Return the tensors in the folder `origin` that transformers ignores when it loads the model.

    Heads for multi-token prediction are an example. Serving engines use them, so an export has to keep them. Rotary
    frequencies and a quantised model's scales are left out. If one of the tensors is in FP8, or this version of
    transformers cannot say which they are, tell the user and return an empty dict.
    """
    is_loaded = upstream.make_is_loaded(model)
    if is_loaded is None:
        notice("With this version of transformers, the export leaves out any tensors that transformers ignores.")
        return {}
    has_fp8 = any(dtype.startswith("F8") for dtype in stored_dtypes(origin).values())
    is_quantised = has_fp8 or "quantization_config" in _read_config(origin)

    def is_scale(name: str) -> bool:
        return name.endswith(_SCALES) or (name.endswith(".scale") and is_loaded(name.removesuffix("scale") + "weight"))

    def should_keep(name: str) -> bool:
        return not (is_loaded(name) or name.endswith("inv_freq") or (is_quantised and is_scale(name)))

    kept: dict[str, Tensor] = {}
    for path in weight_files(origin):
        if path.suffix == ".safetensors":
            with safe_open(path, "pt") as file:
                kept |= {name: file.get_tensor(name) for name in file.keys() if should_keep(name)}  # noqa: SIM118
        else:
            stored = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
            kept |= {name: tensor.clone().contiguous() for name, tensor in stored.items() if should_keep(name)}
    if fp8 := [name for name, tensor in kept.items() if tensor.is_floating_point() and tensor.itemsize == 1]:
        notice(f"The export leaves out {len(kept)} quantised tensors that transformers ignores, such as {fp8[0]}.")
        return {}
    return kept


def _append_to_last_shard(tensors: dict[str, Tensor], folder: Path) -> None:
    """Add tensors to the folder's last weight file, and to its index if it has one."""
    last_shard = weight_files(folder)[-1]
    extended = last_shard.with_suffix(".longer")
    save_file({**tensors, **load_file(last_shard)}, extended, metadata={"format": "pt"})
    extended.replace(last_shard)
    index_file = folder / "model.safetensors.index.json"
    if index_file.exists():
        index = json.loads(index_file.read_bytes())
        index["weight_map"] = dict.fromkeys(tensors, last_shard.name) | index["weight_map"]
        index["metadata"]["total_size"] += sum(tensor.nbytes for tensor in tensors.values())
        index_file.write_text(json.dumps(index, indent=2, sort_keys=True) + "\n")


def copy_auxiliary_files(origin: Path, folder: Path) -> None:
    """Copy the contents of `origin` into `folder`, except what `folder` already has.

    The model's weights, hidden files, and subfolders that hold a run, an adapter or a copy of the model are left out. A
    subfolder that holds another kind of model, such as a speech tokenizer, is copied with its weights.
    """
    for path in sorted(origin.iterdir()):
        target = folder / path.name
        if not is_auxiliary_file(path.name) or target.exists():
            continue
        if path.is_file():
            folder.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)
        elif path.is_dir() and not (path.is_symlink() or _is_run_or_model_copy(path, folder)):
            if (path / "config.json").is_file():  # This is a part with weights of its own, such as a speech tokenizer.
                shutil.copytree(path, target, ignore=shutil.ignore_patterns(".*"))
            else:
                copy_auxiliary_files(path, target)


def _is_run_or_model_copy(subfolder: Path, export: Path) -> bool:
    """Return whether a model's subfolder holds the export itself, a run, an adapter or another copy of the model."""
    markers = (ADAPTER_CONFIG, "run.json", "eval.json", "trainer_state.json")
    if export.resolve().is_relative_to(subfolder.resolve()) or any((subfolder / name).exists() for name in markers):
        return True
    if not (subfolder / "config.json").is_file():
        return False
    inner_type, outer_type = (_read_config(folder).get("model_type") for folder in (subfolder, subfolder.parent))
    return inner_type is None or outer_type is None or inner_type == outer_type


def _read_config(folder: Path) -> dict[str, Any]:
    """Return the folder's config.json, or an empty dict if it is missing or damaged."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / "config.json").read_bytes()))
    return {}


def write_generation_config(config: PreTrainedConfig, origin: Path, end_ids: tuple[int, ...], folder: Path) -> None:
    """Write a copy of the generation config in `origin` into `folder`, with `end_ids` added to its `eos_token_id`.

    If `origin` has no generation config, one is made from the model's `config`.
    """
    original, target = origin / "generation_config.json", folder / "generation_config.json"
    if original.exists():
        generation = json.loads(original.read_bytes())
    else:
        generation = json.loads(GenerationConfig.from_model_config(config).to_json_string())
    listed = generation.get("eos_token_id")
    listed = [listed] if isinstance(listed, int) else listed or []
    if added := [token for token in end_ids if token not in listed]:
        generation["eos_token_id"] = listed + added
    if original.exists() and not added:
        shutil.copyfile(original, target)
    else:
        generation.pop("_from_model_config", None)  # With this key, a loader may go back to config.json's end token.
        target.write_text(json.dumps(generation, indent=2) + "\n")
