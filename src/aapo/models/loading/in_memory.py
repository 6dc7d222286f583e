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
from typing import Any

from huggingface_hub import try_to_load_from_cache
from transformers import GenerationConfig, PreTrainedModel

from aapo.errors import AapoError, summarise
from aapo.models.loading.files import ADAPTER_CONFIG
from aapo.models.loading.saving import copy_companions, without_generation_config
from aapo.utils.console import notice
from aapo.utils.storage import PARTIAL, cache_home, digest_files

_LORA_SETTINGS = {"r": "lora_r", "lora_alpha": "lora_alpha", "lora_dropout": "lora_dropout", "bias": "lora_bias"}
_NOT_OPTIONS = {"task_type", "base_model_name_or_path", "revision", "inference_mode", "auto_mapping", "peft_version"}


def as_plain_settings(values: Mapping[str, Any]) -> dict[str, Any]:
    plain = dict(values)
    model, tokenizer, peft_config = plain.get("model"), plain.get("processing_class"), plain.pop("peft_config", None)
    if peft_config is not None:
        if getattr(model, "peft_config", None):
            raise AapoError("The model already has an adapter. Leave peft_config out to train it, or merge it first.")
        plain |= _lora_settings(peft_config)
    if tokenizer is not None and hasattr(tokenizer, "save_pretrained"):
        plain["processing_class"] = str(_store("tokenizer", tokenizer.save_pretrained))
    if hasattr(model, "state_dict"):
        plain = {**_implied_by(model), **plain, "model": store_model(model, has_tokenizer=tokenizer is not None)}
    return plain


def _lora_settings(config: Any) -> dict[str, Any]:
    from peft import LoraConfig

    if not isinstance(config, LoraConfig):
        raise AapoError(f"peft_config cannot be a {type(config).__name__}. Give a LoraConfig.")
    given, usual = (json.loads(json.dumps(one.to_dict(), default=sorted)) for one in (config, LoraConfig()))
    settings = {ours: given.pop(theirs) for theirs, ours in _LORA_SETTINGS.items()}
    targets = given.pop("target_modules")
    options = {name: value for name, value in given.items() if value != usual[name] and name not in _NOT_OPTIONS}
    if not targets:
        return {**settings, "lora_options": {**options, "target_modules": targets}}  # peft's choice for the family
    targets = [targets] if isinstance(targets, str) else targets
    return {**settings, "lora_target_modules": targets, "lora_options": options}


def _implied_by(model: Any) -> dict[str, Any]:
    """An adapter goes on being trained, and a 4-bit model stays one."""
    implied: dict[str, Any] = {"load_in_4bit": True} if getattr(model, "is_loaded_in_4bit", False) else {}
    if config := _active_config(model):
        implied |= {ours: getattr(config, theirs) for theirs, ours in _LORA_SETTINGS.items() if hasattr(config, theirs)}
    return implied


def _active_config(model: Any) -> Any:
    configs = getattr(model, "peft_config", None) or {}
    if len(configs) > 1:
        raise AapoError(f"The model has {len(configs)} adapters. Merge or delete all but one.")
    return next(iter(configs.values()), None)


def store_model(model: Any, *, has_tokenizer: bool = False) -> str:
    """The folder of a copy. The caller's object is never changed."""
    model = getattr(model, "_orig_mod", model)  # under torch.compile
    inner = model.get_base_model() if hasattr(model, "get_base_model") else model
    if not isinstance(inner, PreTrainedModel):
        raise AapoError(f"model cannot be a {type(model).__name__}. Give a model of transformers, or a PeftModel.")
    origin = _origin(inner)
    if origin is None and not has_tokenizer:
        raise AapoError("The model does not say where its tokenizer is. Give the tokenizer as processing_class.")
    folder = _store("loaded", lambda partial: _write_base(inner, origin, partial))
    notice(f"The loaded model stays as it is. Its copy, which this run and its adapter refer to, is {folder}.")
    if _active_config(model) is None:
        return str(folder)
    return str(_store("adapter", lambda partial: _write_adapter(model, folder, partial)))


def _origin(model: Any) -> Path | None:
    """Where the model's other files are."""
    if name := model.name_or_path:
        if Path(name).is_dir():
            return Path(name)
        with suppress(ValueError):  # not a hub id
            if isinstance(found := try_to_load_from_cache(name, "config.json"), str):
                return Path(found).parent
    return None


def _write_base(model: Any, origin: Path | None, folder: Path) -> None:
    weights = {
        re.sub(r"\.(base_layer|original_module)(?=\.)", "", name): weight
        for name, weight in model.state_dict().items()
        if not re.search(r"\.(lora_|modules_to_save\.)", name)
    }
    plain = copy.copy(model)  # saving writes to the config
    plain.config, plain._hf_peft_config_loaded = copy.deepcopy(model.config), False
    plain.hf_quantizer = None  # the weights above already hold the scales of a 4-bit model
    if not getattr(model, "is_quantized", True):
        plain._weight_conversions = None
    with without_generation_config(plain):
        plain.save_pretrained(folder, state_dict=weights)
    generation = getattr(model, "generation_config", None) or GenerationConfig()
    (folder / "generation_config.json").write_text(generation.to_json_string())
    if origin:
        copy_companions(origin, folder)


def _write_adapter(model: Any, base: Path, folder: Path) -> None:
    from peft import get_peft_model_state_dict
    from safetensors.torch import save_file

    (name,) = model.peft_config
    config = {**model.peft_config[name].to_dict(), "base_model_name_or_path": str(base), "revision": None}
    weights = get_peft_model_state_dict(model, adapter_name=name, save_embedding_layers=False)
    weights = {f"base_model.model.{key.removeprefix('base_model.model.')}": one for key, one in weights.items()}
    save_file({key: one.cpu().contiguous() for key, one in weights.items()}, folder / "adapter_model.safetensors")
    (folder / ADAPTER_CONFIG).write_text(json.dumps(config, default=sorted, indent=2, sort_keys=True))


def _store(kind: str, write: Callable[[Path], object]) -> Path:
    """Named by its content, so the same script finds the same folder again."""
    home = cache_home() / "models"
    home.mkdir(parents=True, exist_ok=True)
    partial = Path(tempfile.mkdtemp(PARTIAL, f"{kind}-", home))
    try:
        write(partial)
        folder = home / f"{kind}-{digest_files(sorted(p for p in partial.rglob('*') if p.is_file()))[:16]}"
        with suppress(OSError):  # it is there already
            partial.rename(folder)
        return folder
    except Exception as error:  # saving is the object's own code
        raise AapoError(f"The given object cannot be saved in {home} ({summarise(error)}). Name its folder.") from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)
