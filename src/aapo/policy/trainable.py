"""Loading the model that a run trains, and proving at once that it can be trained and exported."""

import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from aapo.errors import AapoError, summarise
from aapo.models.forward.capabilities import Capabilities
from aapo.models.loading.architecture import (
    check_backward,
    check_causal,
    has_text_only_class,
    non_text_modules,
    text_name,
)
from aapo.models.loading.lora import Lora, add_adapter, describe_adapter
from aapo.models.loading.quantised import stored_quantisation
from aapo.models.loading.saving import rehearse
from aapo.models.loading.source import ModelSource
from aapo.models.probe.fast_path import enable_fast_paths
from aapo.policy.precision import starting_dtype
from aapo.utils.console import notice


@dataclass(frozen=True)
class TuningConfig:
    """Which weights a run trains, and how it holds them."""

    lora: Lora | None
    lora_merge: bool
    fsdp: bool
    run: Path
    stored_names: Sequence[str]  # of the weights in the run's checkpoint, if it has one


def load_for_training(source: ModelSource, tuning: TuningConfig) -> tuple[Any, Any, Capabilities]:
    """Return the model, peft's wrapper of it under LoRA, and its capabilities. Only trained weights need a gradient."""
    lora, stored = tuning.lora, tuning.stored_names
    if stored and has_text_only_class(source.config) and all(name == text_name(name) for name in stored):
        source.is_text_only = True  # a run goes on under the names that it began with
    if lora:
        model, adapter = source.load_with_adapter(source.dtype)
    else:
        is_as_stored = not source.stack.overlays and not stored_quantisation(source.config)
        model, adapter = source.load(starting_dtype(source, False) if is_as_stored else torch.float32), None
    check_causal(model, source.name)
    capabilities = enable_fast_paths(model, source.device, source.dtype)
    if not capabilities.is_fast:
        check_backward(model, source.name)
    if tuning.lora_merge or not lora:
        _prove_export(source, model, tuning.run)
    if frozen := non_text_modules(model):
        notice(f"{type(model).__name__} trains as a text model. Frozen, and exported as they are: {', '.join(frozen)}.")
    if adapter:
        _note_continued(source, adapter)
    elif lora:
        adapter = add_adapter(model, lora, stored)
    else:
        for name in frozen:
            for weight in model.get_submodule(name).parameters():
                weight.data = weight.data.to(source.dtype) if weight.is_floating_point() else weight.data
    if adapter:
        notice(describe_adapter(model))
    return model, adapter, capabilities


def _note_continued(source: ModelSource, adapter: Any) -> None:
    if source.adapter is None:
        raise AapoError(
            f"With load_in_4bit, a run cannot start from {source.name}. Name that run's adapter/ or final/."
        )
    config = adapter.peft_config["default"]
    notice(
        f"Training goes on with the adapter in {source.name}, whose own rank ({config.r}), alpha ({config.lora_alpha}) "
        "and layers hold. The reference is the base with that adapter as it is now."
    )


def _prove_export(source: ModelSource, model: Any, run: Path) -> None:
    """All of the export but the weights' values: their names and shapes, the other files, and room on the disk."""
    outline = source.outline()
    outline._weight_conversions = getattr(model, "_weight_conversions", None) if not source.four_bit else None
    rehearse(outline)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            outline.config.save_pretrained(scratch)
            source.save_companions(Path(scratch))
        except (ValueError, TypeError) as error:
            raise AapoError(f"The files of {source.name} cannot be exported ({summarise(error)}).") from None
    needed = 4 * outline.num_parameters()
    disk = shutil.disk_usage(next(folder for folder in (run, *run.absolute().parents) if folder.exists()))
    if disk.total and disk.free < needed:
        raise AapoError(
            f"The trained model will take {needed / 1e9:.1f} GB in {run}, and {disk.free / 1e9:.1f} GB are free. "
            "Free some space or change output_dir; with LoRA, turning lora_merge off writes only the adapter."
        )
