"""Loading the model that a run trains, and checking at once that it can be trained and exported."""

import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from transformers import PreTrainedModel

from aapo import upstream
from aapo.errors import AapoError, summarise_error
from aapo.models.forward.capabilities import Capabilities
from aapo.models.loading.architecture import (
    check_backward,
    has_text_only_class,
    non_text_modules,
    text_only_name,
)
from aapo.models.loading.checks import check_and_enable_fast_paths
from aapo.models.loading.lora import LoraSpec, add_adapter, describe_adapter
from aapo.models.loading.quantised import cast_unquantised, stored_quantisation
from aapo.models.loading.saving import should_save_original_format
from aapo.models.loading.source import ModelSource
from aapo.policy.load_dtype import dtype_to_load
from aapo.utils.console import notice

if TYPE_CHECKING:
    from peft import PeftModel


@dataclass(frozen=True)
class PolicyConfig:
    """Which weights a run trains, and how it holds them."""

    lora: LoraSpec | None
    lora_merge: bool
    fsdp: bool
    run_folder: Path
    checkpoint_names: Sequence[str]  # These name the weights in the run's checkpoint, if it has one.


def load_for_training(
    source: ModelSource, config: PolicyConfig
) -> tuple[PreTrainedModel, "PeftModel | None", Capabilities]:
    """Load the model to train, and return it, peft's wrapper of it (None without LoRA), and its capabilities.

    This also switches on its fast paths and adds any new adapter. Only the weights to be trained require a gradient.
    Raise `AapoError` if the model cannot be trained or exported.
    """
    names = config.checkpoint_names
    if names and has_text_only_class(source.config) and all(name == text_only_name(name) for name in names):
        source.is_text_only = True  # A run that began on the text-only class resumes under the same weight names.
    if config.lora:
        model, peft_model = source.load_with_adapter(source.dtype)
    else:
        is_as_stored = not source.stack.overlays and not stored_quantisation(source.config)
        model = source.load(dtype_to_load(source, has_adapter=False) if is_as_stored else torch.float32)
        peft_model = None

    capabilities = check_and_enable_fast_paths(model, source)
    if not capabilities.uses_packing:
        check_backward(model, source.name)
    if config.lora_merge or not config.lora:
        _check_exportable(source, model, config.run_folder)
    if towers := non_text_modules(model):
        notice(
            f"{type(model).__name__} trains as a text model. "
            f"These parts are frozen, and exported unchanged: {', '.join(towers)}."
        )

    if peft_model:
        _announce_continued_adapter(source, peft_model)
    elif config.lora:
        peft_model = add_adapter(model, config.lora, config.checkpoint_names)
    else:
        for name in towers:  # Frozen weights need no float32 copy.
            cast_unquantised(model.get_submodule(name), source.dtype)
    if peft_model:
        notice(describe_adapter(model))
    return model, peft_model, capabilities


def _announce_continued_adapter(source: ModelSource, peft_model: "PeftModel") -> None:
    """Say that the model's own adapter is trained further. Raise an error if that adapter came from a checkpoint."""
    if source.top_adapter is None:
        raise AapoError(
            f"With load_in_4bit, a run cannot start from {source.name}. Name that run's adapter/ or final/."
        )
    config = peft_model.peft_config["default"]
    notice(
        f"Training continues the adapter in {source.name}, which keeps its own rank ({config.r}), "
        f"alpha ({config.lora_alpha}) and layers. The reference is the base with that adapter as it is now."
    )


def _check_exportable(source: ModelSource, model: PreTrainedModel, run: Path) -> None:
    """Raise `AapoError` now if the final export into the folder `run` would fail.

    It would if the weights did not load again, the auxiliary files could not be written, or the disk lacked free space.
    """
    meta_model = source.meta_model()
    upstream.set_weight_conversions(meta_model, None if source.four_bit else upstream.weight_conversions(model))
    should_save_original_format(meta_model)  # This raises an error if no format loads again.
    with tempfile.TemporaryDirectory() as scratch:
        try:
            meta_model.config.save_pretrained(scratch)
            source.save_auxiliary_files(Path(scratch))
        except (ValueError, TypeError) as error:
            raise AapoError(f"The files of {source.name} cannot be exported ({summarise_error(error)}).") from None
    needed_bytes = 4 * meta_model.num_parameters()
    disk = shutil.disk_usage(next(folder for folder in (run, *run.absolute().parents) if folder.exists()))
    if disk.total and disk.free < needed_bytes:
        raise AapoError(
            f"The trained model will take {needed_bytes / 1e9:.1f} GB in {run}, and {disk.free / 1e9:.1f} GB are free. "
            "Free some space or change output_dir; with LoRA, turning lora_merge off writes only the adapter."
        )
