"""Overlays: weights that make a model only when applied to another one. Adapters and checkpoints are overlays.

A `ModelStack` is a base model with its overlays. runs/model_stack.py builds it, and defines `CheckpointOverlay`.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from transformers import PreTrainedModel

from aapo.errors import AapoError, check_format_version, summarise_error
from aapo.models.loading.files import ADAPTER_CONFIG
from aapo.models.loading.lora_files import load_adapter
from aapo.utils.failures import is_out_of_memory
from aapo.utils.storage import digest, digest_files

if TYPE_CHECKING:
    from peft import PeftModel

_ROUNDING_FILE = "aapo_base.json"
_ROUNDING_FILE_VERSION = 1
_NOT_IN_FINGERPRINT = {"base_model_name_or_path", "revision", "inference_mode", "peft_version", "auto_mapping"}


class Overlay(Protocol):
    """Weights that are applied on top of a base model."""

    folder: Path
    auxiliary_folder: Path  # This may hold a tokenizer or a generation config.
    is_lora: bool
    chat_template: str | None
    dtype_before_rounding: str | None  # If it was trained on a 4-bit base, that base was rounded from this type.

    def fingerprint(self, base: str) -> str:
        """Return the fingerprint of the model that results from applying this to a model with fingerprint `base`."""

    def continues(self, below: "Overlay | None") -> bool:
        """Return whether this overlay is a further trained version of the adapter `below`, and replaces it."""

    def apply(self, model: PreTrainedModel, peft_model: "PeftModel | None" = None) -> "PeftModel | None":
        """Load the weights into `model` in place. Return peft's wrapper of it if they are an adapter, or else None.

        `peft_model` is the wrapper of the adapter below, if this overlay continues that one.
        """


class Adapter:
    """The overlay in a folder that peft saved."""

    def __init__(self, folder: Path) -> None:
        self.folder = self.auxiliary_folder = folder
        self.config = read_json(folder / ADAPTER_CONFIG)
        self.base, self.revision = self.config.get("base_model_name_or_path"), self.config.get("revision")
        self.is_lora = self.config.get("peft_type") == "LORA"
        template_file = folder / "chat_template.jinja"
        self.chat_template = template_file.read_text(encoding="utf-8") if template_file.is_file() else None
        self.dtype_before_rounding: str | None = None
        if (folder / _ROUNDING_FILE).is_file():
            record = read_json(folder / _ROUNDING_FILE)
            check_format_version(record.get("format_version"), _ROUNDING_FILE_VERSION, folder / _ROUNDING_FILE)
            self.dtype_before_rounding = record.get("rounded_to_4_bits_from")

    def fingerprint(self, base: str) -> str:
        """Return a hash of the base's fingerprint, the adapter's weights and the config fields that affect them."""
        config = {
            name: sorted(value, key=str) if isinstance(value, list) else value
            for name, value in self.config.items()
            if name not in _NOT_IN_FINGERPRINT
        }
        return digest(base, config, digest_files(sorted(self.folder.glob("adapter_model.*"))))

    def continues(self, below: Overlay | None) -> bool:
        """Return False, since a saved adapter is always applied on top of what is below it."""
        return False

    def apply(self, model: PreTrainedModel, peft_model: "PeftModel | None" = None) -> "PeftModel":
        """Load the adapter into `model` in place, and return peft's wrapper of the model. `peft_model` is not used.

        Raise `AapoError` if the adapter has no weights, is a tuned prompt, or does not fit the model.
        """
        if not any(self.folder.glob("adapter_model.*")):
            raise AapoError(f"The adapter {self.folder} has no weights (adapter_model.safetensors). Copy it again.")
        if "num_virtual_tokens" in self.config:
            raise AapoError(
                f"{self.folder} is a tuned prompt, which cannot become part of a model. Use a LoRA adapter."
            )
        try:
            return load_adapter(model, self.folder)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            raise AapoError(
                f"The adapter {self.folder} does not fit its base ({summarise_error(error)}). "
                f"Check that its files are complete, and check base_model_name_or_path in its {ADAPTER_CONFIG}."
            ) from None


def record_four_bit_base(adapter_folder: Path, dtype_before_rounding: str) -> None:
    """Write a file in the adapter's folder that says its base was quantised to 4 bits, and from which dtype.

    Loading reads that file to round the base in the same way, even if the adapter has been moved out of its run.
    """
    record = {"format_version": _ROUNDING_FILE_VERSION, "rounded_to_4_bits_from": dtype_before_rounding}
    (adapter_folder / _ROUNDING_FILE).write_text(json.dumps(record))


def four_bit_fingerprint(fingerprint: str) -> str:
    """Return the fingerprint of a model after it is quantised to 4 bits, given its fingerprint before that."""
    return digest(fingerprint, "nf4")


@dataclass(frozen=True)
class ModelStack:
    """The folder of a complete model, and the overlays that are applied to it, lowest first."""

    name: str  # This is the model's name as the user gave it.
    base: Path
    overlays: tuple[Overlay, ...]
    has_weights: bool  # A dry run does not download the weights.


def read_json(path: Path) -> dict[str, Any]:
    """Return the object in a JSON file, or raise an error that says that the file is damaged."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError):
        raise AapoError(f"{path} is damaged. Copy it again.") from None
