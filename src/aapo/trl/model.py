"""A trainer's `model`: the object that a script sees, and the folder that aapo works on.

TRL trains a model in place, and aapo trains a copy. So a run's weights are written back into the script's object, and
what the script does to that object is noticed by a hash of its weights.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import extract_model_from_parallel

from aapo.config.builders import find_model_source
from aapo.config.training import TrainSettings
from aapo.devices.allocator import releasing_memory
from aapo.devices.selection import choose_device
from aapo.errors import AapoError
from aapo.models.loading.architecture import freeze_towers, is_within, non_text_modules
from aapo.models.loading.files import ADAPTER_CONFIG
from aapo.models.loading.in_memory import weights_fingerprint
from aapo.models.loading.lora import LoraSpec, add_adapter
from aapo.runs.folder import RunFolder
from aapo.runs.model_stack import CheckpointOverlay
from aapo.trl.output_dir import TrainedWeights


class TrainerModel:
    """Tracks whether a trainer's model is in memory, on disk or both, and carries its weights into and out of a run.

    The model is in memory only if the script passed a loaded one, or has asked for it.
    """

    def __init__(self, model: Any, peft_config: Any) -> None:
        is_named = isinstance(model, str | os.PathLike)
        if not (is_named or isinstance(model, torch.nn.Module)):
            raise AapoError(f"model cannot be a {type(model).__name__}. Give a hub id, a folder or a loaded model.")
        if peft_config is not None and hasattr(model, "get_base_model"):
            raise AapoError("The model already has an adapter. Leave peft_config out to train it, or merge it first.")
        self.name = os.fspath(model) if is_named else getattr(model, "name_or_path", "")
        self.loaded = None if is_named else extract_model_from_parallel(model, keep_torch_compile=False)
        self.peft_config = peft_config
        self._stored_hash: str | None = None  # With this hash, the loaded model is the same as the one on disk.
        self._trained: TrainedWeights | None = None
        self._run_settings: dict[str, Any] = {}

    @property
    def is_on_disk(self) -> bool:
        """Whether the model's present weights can be read from files. A model in memory is hashed to find out."""
        if self.loaded is None:
            return True
        return self._stored_hash is not None and weights_fingerprint(self.loaded) == self._stored_hash

    def settings_for_loading(self) -> dict[str, Any]:
        """Return the `model` setting, and those that go with it, with which to load or evaluate the present weights.

        `model` is the object in memory if no files hold those weights, and otherwise a folder or a hub id.
        """
        if not self.is_on_disk:
            return self._as_settings(self.loaded)
        if self._trained is None:
            return self._as_settings(self.name)
        checkpoint, export = self._trained.locate()
        return self._run_settings | {"model": str(export or checkpoint)}

    def settings_for_training(self, resumed_recipe: Mapping[str, Any] | None) -> dict[str, Any]:
        """Return the `model` setting, and those that go with it, with which to start a training run.

        `resumed_recipe` holds the settings of the run that is being resumed, or is None for a new run.
        """
        if self._trained is None and self.is_on_disk:
            return self._as_settings(self.name)
        # The checkpoint replaces the object's weights, which may be trained already or have a new random adapter.
        if resumed_recipe and (Path(resumed_recipe["model"]).exists() or resumed_recipe["model"] == self.name):
            is_adapter = Path(resumed_recipe["model"], ADAPTER_CONFIG).exists()
            recorded = _model_settings(resumed_recipe)
            return recorded if is_adapter else recorded | self._as_settings(resumed_recipe["model"])
        return self._as_settings(self.loaded)

    def _as_settings(self, model: Any) -> dict[str, Any]:
        """Return the settings for this model, with `peft_config`, or only its dropout if the model has an adapter."""
        if self.peft_config is None:
            return {"model": model}
        if _has_adapter(model):  # An adapter that aapo made does not record its dropout.
            return {"model": model, "lora_dropout": self.peft_config.lora_dropout}
        return {"model": model, "peft_config": self.peft_config}

    @property
    def has_been_trained(self) -> bool:
        return self._trained is not None

    def load(self, settings: TrainSettings, dtype_name: object) -> None:
        """Load the present weights from disk into `loaded`. `settings` must include `settings_for_loading()`.

        As in TRL, the weights are float32 unless `dtype_name` is given or they are in 4 bits.
        """
        checkpoint, export = self._trained.locate() if self._trained else (None, None)
        if checkpoint and not export:
            settings = settings.replace(model=self._run_settings["model"])
        source, lora = find_model_source(settings), LoraSpec.from_settings(vars(settings))
        name = str(dtype_name or "float32").removeprefix("torch.")
        dtype = source.dtype if source.four_bit or name == "auto" else getattr(torch, name)
        with releasing_memory():
            model, peft_model = source.load_with_adapter(dtype) if lora else (source.load(dtype), None)
            if checkpoint and not export:
                peft_model = CheckpointOverlay(checkpoint).apply(model, peft_model)
            elif lora and not peft_model:
                peft_model = add_adapter(model, lora)
        if model.generation_config.pad_token_id is None:
            model.generation_config.pad_token_id = source.tokenizer.pad_token_id
        self.loaded = (peft_model or model).to(source.device)
        self._stored_hash = weights_fingerprint(self.loaded)

    def release_device(self, settings: TrainSettings) -> None:
        """Move the script's loaded model, if there is one, to the CPU, so that the run has the device's memory.

        Raise `AapoError` if the run would train weights that the script has frozen.
        """
        if self.loaded is None:
            return
        if not settings.lora_r:
            towers = non_text_modules(self.loaded)
            for name, weight in self.loaded.named_parameters():
                if not (weight.requires_grad or is_within(name, towers)):
                    raise AapoError(f"{name} is frozen, and aapo trains all weights or a LoRA adapter. Unfreeze it.")
        self._move(torch.device("cpu"))

    def adopt(self, settings: TrainSettings, step: int | None) -> None:
        """Make the run's checkpoint at `step` the present weights, and move any loaded model back to the device.

        A loaded model is overwritten in place and put in eval mode. If `step` is None or 0, its weights do not change.
        """
        if step:
            self._trained = TrainedWeights(RunFolder(settings.output_dir), step)
            self._run_settings = _model_settings(vars(settings))
        if step and self._trained and self.loaded is not None:
            checkpoint, _ = self._trained.locate()
            model = self.loaded.get_base_model() if hasattr(self.loaded, "get_base_model") else self.loaded
            with_adapter = self.loaded if _has_adapter(self.loaded) else None
            self.loaded = (CheckpointOverlay(checkpoint).apply(freeze_towers(model), with_adapter) or model).eval()
            self._stored_hash = weights_fingerprint(self.loaded)
        self._move(choose_device(settings.device))

    def exported_folder(self) -> Path | None:
        """Return the run's final/ or adapter/, if that has the present weights."""
        return self._trained.locate()[1] if self._trained and self.is_on_disk else None

    def _move(self, device: torch.device) -> None:
        """Move the loaded model to the device, unless it is quantised or spread over several devices."""
        model = self.loaded
        is_spread = len(set(getattr(model, "hf_device_map", {}).values())) > 1
        if model is not None and not (is_spread or getattr(model, "is_quantized", False)):
            model.to(device)


def _has_adapter(model: object) -> bool:
    return bool(getattr(model, "peft_config", None))


def _model_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that say which model a run starts with, and which of its weights are trained."""
    names = [name for name in settings if name.startswith("lora_")]
    return {name: settings[name] for name in ("model", "model_revision", "load_in_4bit", *names) if name in settings}
