"""Loading and saving a LoRA adapter in peft's format."""

from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn
from transformers import Conv1D, PreTrainedModel

from aapo.models.loading.architecture import is_within, non_text_modules, text_only_name
from aapo.models.loading.lora import PEFT_PREFIX, base_module_name, parent_name

if TYPE_CHECKING:
    from peft import PeftConfig, PeftModel


def load_adapter(model: PreTrainedModel, folder: Path) -> "PeftModel":
    """Put a saved adapter into `model`, ready to be trained further, and return peft's wrapper of the model.

    Raise `ValueError` if the saved adapter lacks a weight, or has one for which the model has no place.
    """
    from peft import PeftConfig, get_peft_model, get_peft_model_state_dict, load_peft_weights, set_peft_model_state_dict

    config = PeftConfig.from_pretrained(str(folder))
    config.inference_mode = False
    config.base_model_name_or_path = None
    saved = _rename_to_fit(model, config, load_peft_weights(str(folder), device="cpu"))
    towers = non_text_modules(model)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        peft_model = get_peft_model(model, config)

    current = get_peft_model_state_dict(peft_model, save_embedding_layers=False)
    if {name: one.shape for name, one in current.items()} == {name: one.shape for name, one in saved.items()}:
        # peft's own loader would take these names for an older format's, and in some families garble them.
        for name, weight in current.items():
            weight.copy_(saved[name])
        return peft_model.eval()

    report = set_peft_model_state_dict(peft_model, saved)
    for name in report.missing_keys:
        if ".lora_" in name and not is_within(base_module_name(name), towers):
            raise ValueError(f"it lacks {name}")
    if report.unexpected_keys:
        raise ValueError(f"the base has no place for {report.unexpected_keys[0]}")
    return peft_model.eval()


def _rename_to_fit(model: PreTrainedModel, config: "PeftConfig", weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return an adapter's weights under this model's module names, and change `config` in place to match.

    The names differ if the adapter was made on the text-only class of a multimodal model.
    """
    modules = dict(model.named_modules())
    by_text_only_name = {text_only_name(name): name for name in modules}
    module_of = {
        name: base_module_name(name) if ".lora_" in name else parent_name(base_module_name(name)) for name in weights
    }
    new_names = {
        old: old if old in modules else by_text_only_name.get(text_only_name(old), old) for old in module_of.values()
    }
    if all(old == new for old, new in new_names.items()):
        return weights
    adapted = {new_names[module] for name, module in module_of.items() if ".lora_" in name}
    config.target_modules = {one for one in adapted if isinstance(modules.get(one), nn.Linear | Conv1D | nn.Embedding)}
    config.layers_to_transform = config.layers_pattern = None
    return {name.replace(module, new_names[module], 1): weights[name] for name, module in module_of.items()}


def save_adapter(
    peft_model: "PeftModel", weights: dict[str, Tensor], folder: Path, base: str, revision: str | None
) -> None:
    """Write `weights` into `folder` as an adapter in peft's format, whose base model is `base` at `revision`.

    The adapter's config comes from `peft_model`, and is changed in place to name that base and revision.
    """
    config = peft_model.peft_config["default"]
    config.base_model_name_or_path, config.revision = base, revision
    state_dict = {PEFT_PREFIX + name: weight for name, weight in weights.items()}
    peft_model.save_pretrained(folder, state_dict=state_dict, save_embedding_layers=False)
