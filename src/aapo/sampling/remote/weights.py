"""One version of the trained weights, kept in host memory until no batch needs it."""

import shutil
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from safetensors.torch import save_file
from torch import Tensor

from aapo import upstream
from aapo.models.loading.lora_files import save_adapter

if TYPE_CHECKING:
    from transformers import PreTrainedModel


@dataclass(frozen=True)
class Probe:
    """A few tokens, with the trainer's log-probability of each after the first. A server must agree with them."""

    token_ids: list[int]
    logprobs: list[float]


@dataclass(eq=False)
class PublishedWeights:
    """The weights that training changes. Each kind of file is written when a server first needs it."""

    name: str  # No other version, even of another run, has this name.
    step: int
    tensors: Mapping[str, Tensor]
    probe: Probe
    folder: Path
    model: "PreTrainedModel"  # This gives the weights' names and ties. Its own values are not read.
    peft_model: Any
    is_discarded: bool = False
    _writing: threading.Lock = field(default_factory=threading.Lock)

    @property
    def is_adapter(self) -> bool:
        return self.peft_model is not None

    def write_as_trained(self) -> Path:
        """Return a folder whose model.safetensors has the tensors under the trainer's names. Write it on first use."""
        return self._write_once("trained", lambda folder: _save(self.tensors, folder))

    def write_as_adapter(self) -> Path:
        """Return a folder with the adapter in peft's format, writing it on first use."""
        base = self.model.name_or_path
        return self._write_once(
            "adapter", lambda folder: save_adapter(self.peft_model, dict(self.tensors), folder, base, None)
        )

    def write_as_checkpoint(self, with_tied_head: bool) -> Path:
        """Return a folder whose model.safetensors has `checkpoint_tensors(with_tied_head)`, writing it on first use."""
        name = "untied" if with_tied_head else "checkpoint"
        return self._write_once(name, lambda folder: _save(self.checkpoint_tensors(with_tied_head), folder))

    def checkpoint_tensors(self, with_tied_head: bool = False) -> dict[str, Tensor]:
        """Return the tensors as the model's own files would hold them, which is the form that vLLM loads.

        With `with_tied_head`, a tied weight such as the LM head is also included as a copy under its own name.
        """
        saved_names = self.model.state_dict().keys()
        buffers = {name: buffer.cpu() for name, buffer in self.model.named_buffers() if name in saved_names}
        tensors = {**self.tensors, **buffers}
        if with_tied_head:
            first_names: dict[int, str] = {}
            for name, weight in self.model.named_parameters(remove_duplicate=False):
                first_name = first_names.setdefault(id(weight), name)
                if first_name != name:
                    tensors[name] = tensors[first_name].clone()
        return upstream.revert_weight_conversions(self.model, tensors)

    def discard(self) -> None:
        """Delete this version's files, and mark it as discarded so that none is written again."""
        with self._writing:
            self.is_discarded = True
            shutil.rmtree(self.folder, ignore_errors=True)

    def _write_once(self, name: str, write: Callable[[Path], None]) -> Path:
        """Return the path of the subfolder `name`, which `write` fills atomically if it does not exist yet.

        After `discard`, nothing is written, and the path that is returned does not exist.
        """
        folder, partial = self.folder / name, self.folder / f"{name}.partial"
        with self._writing:
            if not (folder.exists() or self.is_discarded):
                partial.mkdir(parents=True, exist_ok=True)
                write(partial)
                partial.rename(folder)
        return folder


def _save(tensors: Mapping[str, Tensor], folder: Path) -> None:
    """Write the tensors to model.safetensors in this folder."""
    save_file({name: tensor.contiguous() for name, tensor in tensors.items()}, folder / "model.safetensors")
