"""Writing a model as a folder that can stand in for the one it came from, and checking that it can."""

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
from transformers import GenerationConfig
from transformers.conversion_mapping import get_model_conversion_mapping
from transformers.core_model_loading import WeightConverter, WeightRenaming, rename_source_key, revert_weight_conversion

from aapo.errors import AapoError, summarise
from aapo.models.loading.files import eight_bit_tensors, is_companion, weight_files
from aapo.utils.console import notice
from aapo.utils.failures import is_out_of_memory

_SCALES = ("_scale", "_scales", "_scale_inv", "_blocks", "absmax", "quant_map", "_nf4", "_fp4", "SCB", "weight_format")


def save_weights(model: Any, folder: Path, origin: Path) -> None:
    """With the config, and with those of `origin`'s tensors that transformers does not load."""
    unused = _unused_tensors(model, origin)
    options = {"max_shard_size": "5GB"} if unused else {}  # the last shard is written twice
    with without_generation_config(model):
        model.save_pretrained(folder, save_original_format=rehearse(model), **options)
    if unused:
        _append(unused, folder)


@contextmanager
def without_generation_config(model: Any) -> Iterator[None]:
    """transformers refuses to save some that it loads."""
    generation, model.generation_config = getattr(model, "generation_config", None), GenerationConfig()
    try:
        yield
    finally:
        model.generation_config = generation


def rehearse(model: Any) -> bool:
    """Save and load the model's names and shapes alone. Returns whether they survive in the source's own layout.

    Other programs read that layout, so transformers' layout in memory is only the second choice.
    """
    tensors = model.state_dict(keep_vars=True)
    tied = {name for name, twin in model.all_tied_weights_keys.items() if tensors.get(name) is tensors.get(twin)}
    empty = {name: tensor.detach().to("meta") for name, tensor in tensors.items() if name not in tied}
    faults = []
    for as_source in (True, False):
        try:
            stored = revert_weight_conversion(model, dict(empty)) if as_source else empty
            _compare_with_loader(model, None, config=copy.deepcopy(model.config), state_dict=stored)
        except Exception as error:  # conversions may fail in any way
            if is_out_of_memory(error):
                raise
            faults.append(summarise(error))
        else:
            return as_source
    raise AapoError(f"transformers cannot save a {type(model).__name__} and load it again ({faults[0]}).")


def check_saved(model: Any, folder: Path) -> None:
    """That a loader finds each of the model's weights in `folder`, in its shape."""
    try:
        _compare_with_loader(model, folder)
    except Exception as error:
        raise AapoError(
            f"The model did not load as it was written ({summarise(error)}). Nothing of the training is lost: "
            "the same command exports it again, and 'aapo eval' takes its checkpoints."
        ) from None


def _compare_with_loader(model: Any, folder: Path | None, **given: Any) -> None:
    with _quietly():
        loaded, report = type(model).from_pretrained(
            folder, device_map="meta", dtype=torch.float32, use_kernels=False, output_loading_info=True, **given
        )
    if missing := sorted(report["missing_keys"]):
        raise ValueError(f"{missing[0]} is missing")
    found = loaded.state_dict()
    for name, tensor in model.state_dict().items():
        if name not in found or found[name].shape != tensor.shape:
            raise ValueError(f"{name} does not come back in the shape {list(tensor.shape)}")


@contextmanager
def _quietly() -> Iterator[None]:
    verbosity = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity_error()
    try:
        yield
    finally:
        transformers.logging.set_verbosity(verbosity)


def _unused_tensors(model: Any, origin: Path) -> dict[str, Tensor]:
    """Such as the heads that predict several tokens, which serving engines use."""
    conversions, known = get_model_conversion_mapping(model), model.state_dict()
    renamings = [one for one in conversions if isinstance(one, WeightRenaming)]
    converters = [one for one in conversions if isinstance(one, WeightConverter)]

    is_quantised = bool(eight_bit_tensors(origin)[0]) or "quantization_config" in _config_of(origin)

    def is_loaded(name: str) -> bool:
        readings = [(renamings, converters), ([], [])]
        return any(rename_source_key(name, *way, model.base_model_prefix, known)[0] in known for way in readings)

    def is_unused(name: str) -> bool:
        is_scale = name.endswith(_SCALES) or (name.endswith(".scale") and is_loaded(name[:-5] + "weight"))
        return not (is_loaded(name) or name.endswith("inv_freq") or (is_quantised and is_scale))

    unused: dict[str, Tensor] = {}
    for path in weight_files(origin):
        if path.suffix == ".safetensors":
            with safe_open(path, "pt") as file:
                unused |= {name: file.get_tensor(name) for name in file.keys() if is_unused(name)}  # noqa: SIM118
        else:
            stored = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
            unused |= {name: one.clone().contiguous() for name, one in stored.items() if is_unused(name)}
    packed = [name for name, tensor in unused.items() if tensor.is_floating_point() and tensor.itemsize == 1]
    if packed:
        notice(f"The export leaves out {len(unused)} quantised tensors that transformers ignores, such as {packed[0]}.")
    return {} if packed else unused


def _append(tensors: dict[str, Tensor], folder: Path) -> None:
    last = weight_files(folder)[-1]
    longer = last.with_suffix(".longer")
    save_file({**tensors, **load_file(last)}, longer, metadata={"format": "pt"})
    longer.replace(last)
    if (path := folder / "model.safetensors.index.json").exists():
        index = json.loads(path.read_bytes())
        index["weight_map"] = dict.fromkeys(tensors, last.name) | index["weight_map"]
        index["metadata"]["total_size"] += sum(tensor.nbytes for tensor in tensors.values())
        path.write_text(json.dumps(index, indent=2, sort_keys=True) + "\n")


def copy_companions(origin: Path, folder: Path) -> None:
    """Every file but the weights and what `folder` already has. Folders of runs and of other copies stay behind."""
    for path in sorted(origin.iterdir()):
        target = folder / path.name
        if not is_companion(path.name) or target.exists():
            continue
        if path.is_file():
            folder.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)
        elif path.is_dir() and not (path.is_symlink() or _holds_other_work(path, folder)):
            if (path / "config.json").is_file():  # a part with weights of its own, such as a speech tokenizer
                shutil.copytree(path, target, ignore=shutil.ignore_patterns(".*"))
            else:
                copy_companions(path, target)


def _holds_other_work(path: Path, export: Path) -> bool:
    markers = ("adapter_config.json", "run.json", "eval.json", "trainer_state.json")
    if export.resolve().is_relative_to(path.resolve()) or any((path / name).exists() for name in markers):
        return True
    kinds = [_config_of(folder).get("model_type") for folder in (path, path.parent)]
    return (path / "config.json").is_file() and (None in kinds or kinds[0] == kinds[1])


def _config_of(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / "config.json").read_bytes()))
    return {}


def write_generation_config(model_config: Any, origin: Path, end_ids: tuple[int, ...], folder: Path) -> None:
    """The source's own, with every token on which training ended a completion."""
    if (path := origin / "generation_config.json").exists():
        config = json.loads(path.read_bytes())
    else:
        config = json.loads(GenerationConfig.from_model_config(model_config).to_json_string())
    listed = config.get("eos_token_id")
    listed = [listed] if isinstance(listed, int) else listed or []
    if added := [one for one in end_ids if one not in listed]:
        config["eos_token_id"] = listed + added
    if path.exists() and not added:
        shutil.copyfile(path, folder / path.name)
    else:
        config.pop("_from_model_config", None)  # with it, a loader may go back to config.json's end token
        (folder / path.name).write_text(json.dumps(config, indent=2) + "\n")
