"""Weights that make a model only when laid over another: an adapter, or a checkpoint of a run."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from aapo.errors import AapoError, check_format_version, summarise
from aapo.models.loading.files import ADAPTER_CONFIG
from aapo.models.loading.lora import load_adapter
from aapo.utils.failures import is_out_of_memory
from aapo.utils.storage import digest, digest_files

_RECORD_VERSION = 1
_BASE_RECORD = "aapo_base.json"
_NOT_OF_THE_WEIGHTS = {"base_model_name_or_path", "revision", "inference_mode", "peft_version", "auto_mapping"}


class Overlay(Protocol):
    folder: Path
    extras: Path  # may hold a tokenizer
    is_lora: bool
    template: str | None
    rounded_from: str | None  # the precision from which its base was rounded to 4 bits

    def fingerprint(self, base: str) -> str: ...

    def continues(self, below: "Overlay | None") -> bool:
        """Whether it is the adapter below it, trained further."""

    def apply(self, model: Any, adapter: Any = None) -> Any:
        """Returns peft's wrapper of `model`, if there is one."""


class Adapter:
    def __init__(self, folder: Path) -> None:
        self.folder = self.extras = folder
        self.config = read_json(folder / ADAPTER_CONFIG)
        self.base, self.revision = self.config.get("base_model_name_or_path"), self.config.get("revision")
        self.is_lora = self.config.get("peft_type") == "LORA"
        template = folder / "chat_template.jinja"
        self.template = template.read_text(encoding="utf-8") if template.is_file() else None
        self.rounded_from: str | None = None
        if (folder / _BASE_RECORD).is_file():
            record = read_json(folder / _BASE_RECORD)
            check_format_version(record.get("format_version"), _RECORD_VERSION, folder / _BASE_RECORD)
            self.rounded_from = record.get("rounded_to_4_bits_from")

    def fingerprint(self, base: str) -> str:
        config = {
            name: sorted(value, key=str) if isinstance(value, list) else value
            for name, value in self.config.items()
            if name not in _NOT_OF_THE_WEIGHTS
        }
        return digest(base, config, digest_files(sorted(self.folder.glob("adapter_model.*"))))

    def continues(self, below: Overlay | None) -> bool:
        return False

    def apply(self, model: Any, adapter: Any = None) -> Any:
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
                f"The adapter {self.folder} does not fit its base ({summarise(error)}). "
                f"Check that it is whole, and check base_model_name_or_path in its {ADAPTER_CONFIG}."
            ) from None


def record_rounding(adapter: Path, dtype: str) -> None:
    """So that the adapter is laid over the values that it was trained on, wherever it is moved."""
    (adapter / _BASE_RECORD).write_text(
        json.dumps({"format_version": _RECORD_VERSION, "rounded_to_4_bits_from": dtype})
    )


def with_rounding(model_fingerprint: str, four_bit: bool) -> str:
    return digest(model_fingerprint, "nf4") if four_bit else model_fingerprint


@dataclass(frozen=True)
class Stack:
    """A whole model's folder, and what is laid over it, lowest first."""

    name: str
    base: Path
    overlays: tuple[Overlay, ...]
    has_weights: bool  # a dry run does not download them


def read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError):
        raise AapoError(f"{path} is damaged. Copy it again.") from None
