"""Models, tokenizers and peft configs that a Python caller has already loaded.

They become folders and plain settings, so that other ranks, a resumed run and evaluation find the same things.
"""

import copy
import json
import re
import shutil
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
import xxhash
from accelerate.utils import is_compiled_module
from huggingface_hub import try_to_load_from_cache
from transformers import GenerationConfig, PreTrainedModel, PreTrainedTokenizerBase

from aapo import upstream
from aapo.errors import AapoError, summarise_error
from aapo.models.loading.files import ADAPTER_CONFIG
from aapo.models.loading.saving import copy_auxiliary_files, without_generation_config
from aapo.utils.console import notice
from aapo.utils.storage import PARTIAL_SUFFIX, cache_home, digest_files

if TYPE_CHECKING:
    from peft import PeftConfig, PeftModel

_SETTING_OF_PEFT_FIELD = {
    "r": "lora_r",
    "lora_alpha": "lora_alpha",
    "lora_dropout": "lora_dropout",
    "bias": "lora_bias",
}
_PEFT_METADATA = {"task_type", "base_model_name_or_path", "revision", "inference_mode", "auto_mapping", "peft_version"}


def replace_loaded_objects(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of the settings in which Python objects are replaced by plain values.

    A loaded model or tokenizer is saved in aapo's cache and replaced by that folder, and `peft_config` becomes the
    `lora_*` settings. A model with an adapter, or in 4 bits, also adds the settings that it implies, unless they are
    given.
    """
    settings = dict(values)
    model, tokenizer = settings.get("model"), settings.get("processing_class")
    peft_config = settings.pop("peft_config", None)
    if peft_config is not None:
        if getattr(model, "peft_config", None):
            raise AapoError("The model already has an adapter. Leave peft_config out to train it, or merge it first.")
        settings |= _lora_settings(peft_config)
    if tokenizer is not None and hasattr(tokenizer, "save_pretrained"):
        settings["processing_class"] = save_loaded_tokenizer(tokenizer)
    if hasattr(model, "state_dict"):
        settings = _settings_implied_by(model) | settings
        settings["model"] = save_loaded_model(model, has_tokenizer=tokenizer is not None)
    return settings


def weights_fingerprint(model: torch.nn.Module) -> str:
    """Return a hash of the names and values of a loaded model's weights."""
    hasher = xxhash.xxh3_128()
    for name, weight in model.named_parameters():
        hasher.update(name.encode())
        if not weight.is_meta:
            hasher.update(weight.detach().cpu().flatten().view(torch.uint8).numpy().data)
    return hasher.hexdigest()


def save_loaded_tokenizer(tokenizer: PreTrainedTokenizerBase) -> str:
    """Save the tokenizer in aapo's cache, and return its folder."""
    return str(_save_to_cache("tokenizer", tokenizer.save_pretrained))


def _lora_settings(config: "PeftConfig") -> dict[str, Any]:
    """Translate a `LoraConfig` into settings. Its other fields go into `lora_options`, unless they are defaults."""
    from peft import LoraConfig

    if not isinstance(config, LoraConfig):
        raise AapoError(f"peft_config cannot be a {type(config).__name__}. Give a LoraConfig.")
    # The trip through JSON turns sets into sorted lists.
    given, defaults = (json.loads(json.dumps(one.to_dict(), default=sorted)) for one in (config, LoraConfig()))
    settings = {setting: given.pop(field) for field, setting in _SETTING_OF_PEFT_FIELD.items()}
    targets = given.pop("target_modules")
    options = {name: value for name, value in given.items() if value != defaults[name] and name not in _PEFT_METADATA}
    if not targets:  # peft then chooses the targets for the model's family.
        return {**settings, "lora_options": {**options, "target_modules": targets}}
    targets = [targets] if isinstance(targets, str) else targets
    return {**settings, "lora_target_modules": targets, "lora_options": options}


def _settings_implied_by(model: "PreTrainedModel | PeftModel") -> dict[str, Any]:
    """Return the `lora_*` settings that match the model's adapter, if any, and `load_in_4bit` if it is in 4 bits."""
    implied: dict[str, Any] = {"load_in_4bit": True} if getattr(model, "is_loaded_in_4bit", False) else {}
    if config := _adapter_config(model):
        for field, setting in _SETTING_OF_PEFT_FIELD.items():
            if hasattr(config, field):
                implied[setting] = getattr(config, field)
    return implied


def _adapter_config(model: "PreTrainedModel | PeftModel") -> "PeftConfig | None":
    """Return the config of the model's adapter, if it has one. Raise an error if it has several."""
    configs = getattr(model, "peft_config", None) or {}
    if len(configs) > 1:
        raise AapoError(f"The model has {len(configs)} adapters. Merge or delete all but one.")
    return next(iter(configs.values()), None)


def save_loaded_model(model: "PreTrainedModel | PeftModel", *, has_tokenizer: bool = False) -> str:
    """Save a copy of a loaded model in aapo's cache, and return its folder, or its adapter's if it has one.

    The caller's object is never changed. `has_tokenizer` says that the caller gives a tokenizer separately.
    """
    if is_compiled_module(model):
        (model,) = model.children()
    base_model = model.get_base_model() if hasattr(model, "get_base_model") else model
    if not isinstance(base_model, PreTrainedModel):
        raise AapoError(f"model cannot be a {type(model).__name__}. Give a model of transformers, or a PeftModel.")
    origin = _original_folder(base_model)
    if origin is None and not has_tokenizer:
        raise AapoError("The model does not say where its tokenizer is. Give the tokenizer as processing_class.")
    base_folder = _save_to_cache("loaded", lambda folder: _write_base_model(base_model, origin, folder))
    notice(f"The loaded model stays as it is. Its copy, which this run and its adapter refer to, is {base_folder}.")
    if _adapter_config(model) is None:
        return str(base_folder)
    return str(_save_to_cache("adapter", lambda folder: _write_adapter(model, base_folder, folder)))


def _original_folder(model: PreTrainedModel) -> Path | None:
    """Return the folder that the model was loaded from, which holds its tokenizer, or None if that is not known."""
    name = model.name_or_path
    if not name:
        return None
    if Path(name).is_dir():
        return Path(name)
    with suppress(ValueError):  # The name need not be a valid hub id.
        cached_config = try_to_load_from_cache(name, "config.json")
        if isinstance(cached_config, str):
            return Path(cached_config).parent
    return None


def _write_base_model(model: PreTrainedModel, origin: Path | None, folder: Path) -> None:
    """Write the model into `folder` without any adapter's weights, and copy in the auxiliary files of `origin`."""
    weights = {
        re.sub(r"\.(base_layer|original_module)(?=\.)", "", name): weight
        for name, weight in model.state_dict().items()
        if not re.search(r"\.(lora_|modules_to_save\.)", name)
    }
    shallow_copy = copy.copy(model)
    shallow_copy.config = copy.deepcopy(model.config)  # Saving writes to the config.
    upstream.hide_adapter_and_quantiser(shallow_copy)  # The weights above already hold the scales of a 4-bit model.
    if not getattr(model, "is_quantized", True):  # It was dequantised, and saving cannot undo that conversion.
        upstream.set_weight_conversions(shallow_copy, None)
    with without_generation_config(shallow_copy):
        shallow_copy.save_pretrained(folder, state_dict=weights)
    generation_config = getattr(model, "generation_config", None) or GenerationConfig()
    (folder / "generation_config.json").write_text(generation_config.to_json_string())
    if origin:
        copy_auxiliary_files(origin, folder)


def _write_adapter(model: "PreTrainedModel | PeftModel", base: Path, folder: Path) -> None:
    """Write the model's adapter in peft's format, with the folder `base` as its base model."""
    from peft import get_peft_model_state_dict
    from safetensors.torch import save_file

    (name,) = model.peft_config
    config = {**model.peft_config[name].to_dict(), "base_model_name_or_path": str(base), "revision": None}
    weights = get_peft_model_state_dict(model, adapter_name=name, save_embedding_layers=False)
    weights = {f"base_model.model.{key.removeprefix('base_model.model.')}": one for key, one in weights.items()}
    save_file({key: one.cpu().contiguous() for key, one in weights.items()}, folder / "adapter_model.safetensors")
    (folder / ADAPTER_CONFIG).write_text(json.dumps(config, default=sorted, indent=2, sort_keys=True))


def _save_to_cache(prefix: str, write: Callable[[Path], object]) -> Path:
    """Have `write` fill a new folder in aapo's cache, and return the folder.

    The folder is named after `prefix` and a hash of its content, so that the same script finds the same folder again.
    Any error in `write` is raised as an `AapoError`.
    """
    home = cache_home() / "models"
    home.mkdir(parents=True, exist_ok=True)
    unfinished = Path(tempfile.mkdtemp(suffix=PARTIAL_SUFFIX, prefix=f"{prefix}-", dir=home))
    try:
        write(unfinished)
        files = sorted(path for path in unfinished.rglob("*") if path.is_file())
        folder = home / f"{prefix}-{digest_files(files)[:16]}"
        try:
            unfinished.rename(folder)
        except OSError:
            if not folder.exists():  # Otherwise an earlier job or another rank has saved the same content.
                raise
        return folder
    except Exception as error:  # Saving runs the object's own code, which may fail in any way.
        raise AapoError(
            f"The given object cannot be saved in {home} ({summarise_error(error)}). "
            "Give the path of its folder instead."
        ) from None
    finally:
        shutil.rmtree(unfinished, ignore_errors=True)
