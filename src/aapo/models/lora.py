"""LoRA through peft. The base weights are never written to."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from aapo.config.training import TrainSettings
from aapo.errors import AapoError, summarise
from aapo.storage import derive_seed


def add_adapter(model: Any, settings: TrainSettings) -> Any:
    """Put adapter layers into `model`, and freeze the rest. Returns peft's wrapper of it."""
    from peft import LoraConfig, get_peft_model

    targets = settings.lora_target_modules
    config = LoraConfig(
        task_type="CAUSAL_LM",
        r=settings.lora_r,
        lora_alpha=settings.lora_alpha,
        target_modules="all-linear" if targets == ["all-linear"] else targets,
    )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(derive_seed(settings.seed, "lora"))
        try:
            wrapper = get_peft_model(model, config)
        except ValueError as error:
            raise AapoError(f"LoRA cannot adapt {targets} ({summarise(error)}). Check lora_target_modules.") from None
    if hasattr(model.get_output_embeddings(), "base_layer") or hasattr(model.get_input_embeddings(), "base_layer"):
        raise AapoError("LoRA on the embeddings or the output layer is not offered. Change lora_target_modules.")
    return wrapper.eval()


def merged_weights(model: Any) -> Iterator[tuple[str, Tensor]]:
    """The weights under their names in the base model, with each adapter added to a copy."""
    for name, weight in model.named_parameters():
        owner, adapted, kind = name.partition(".base_layer.")
        if adapted and kind == "weight":
            delta = model.get_submodule(owner).get_delta_weight("default")
            yield f"{owner}.weight", (weight.float() + delta.float()).to(weight.dtype)
        elif ".lora_" not in name:
            yield name.replace(".base_layer.", "."), weight


def save_adapter(wrapper: Any, weights: dict[str, Tensor], folder: Path, base: str) -> None:
    wrapper.peft_config["default"].base_model_name_or_path = base
    named = {f"base_model.model.{name}": weight for name, weight in weights.items()}
    wrapper.save_pretrained(folder, state_dict=named, save_embedding_layers=False)


def merge_adapter(base: Any, folder: Path) -> Any:
    from peft import PeftModel

    return PeftModel.from_pretrained(base, folder, torch_device="cpu").merge_and_unload()
