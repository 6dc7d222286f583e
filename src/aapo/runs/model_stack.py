"""Resolving a model's name, which may be an adapter or a run's checkpoint, into a base model and its overlays."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from transformers import PreTrainedModel

from aapo.data.messages import NO_TEMPLATE
from aapo.errors import AapoError, check_format_version
from aapo.models.loading.architecture import match_weight_names
from aapo.models.loading.files import ADAPTER_CONFIG, CHECKPOINT_STATE, weight_files
from aapo.models.loading.locate import locate_model
from aapo.models.loading.lora import LoraSpec, add_adapter
from aapo.models.loading.overlays import Adapter, ModelStack, Overlay, four_bit_fingerprint, read_json
from aapo.models.loading.source import ModelSource
from aapo.runs import checkpoints
from aapo.runs.folder import RunFolder, list_checkpoints
from aapo.utils.storage import digest, digest_files

if TYPE_CHECKING:
    from peft import PeftModel

_MAX_OVERLAYS = 8


class CheckpointOverlay:
    """A run's checkpoint, as weights to apply on top of the model that the run began with."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.run = RunFolder(folder.resolve().parent.parent)
        if not self.run.exists():
            raise AapoError(
                f"{folder} is a checkpoint outside its run, and only the run's folder says which model it belongs to. "
                "Give the checkpoint's path inside that folder."
            )
        self.recipe = recipe = self.run.recipe()
        self.auxiliary_folder = Path(recipe.get("processing_class") or folder)
        self.base, self.revision = recipe.get("model"), recipe.get("model_revision")
        self.lora = LoraSpec.from_settings(recipe)
        self.is_lora = self.lora is not None
        self.chat_template = None if recipe.get("chat_template") == NO_TEMPLATE else recipe.get("chat_template")
        self.dtype_before_rounding: str | None = recipe["dtype"] if recipe.get("load_in_4bit") else None

        state = read_json(folder / CHECKPOINT_STATE)
        check_format_version(state.get("format_version"), checkpoints.FORMAT_VERSION, folder)
        self.shard_hashes = {name: value for name, value in sorted(state.get("files", {}).items()) if "shard" in name}
        is_intact = all(
            (folder / name).is_file() and digest_files([folder / name]) == expected
            for name, expected in self.shard_hashes.items()
        )
        if not is_intact or not self.shard_hashes:
            raise AapoError(f"{folder} is damaged. Name another checkpoint.")
        self._kept_shards: list[Any] = []

    def keep_open(self) -> None:
        """Open the files now, so that the weights can still be read after the run has deleted this checkpoint."""
        self._kept_shards = self._open_shards()

    def fingerprint(self, base: str) -> str:
        """Return a hash of this checkpoint together with `base`, which is the fingerprint of the model below it.

        Raise if that model has changed since the run began.
        """
        started_from = self.run.fingerprints().get("model")
        if started_from not in (None, base, four_bit_fingerprint(base)):
            raise AapoError(f"{self.base} has changed since {self.run.path} began with it. Restore the original model.")
        return digest(base, self.shard_hashes, self.recipe["lora_alpha"], self.recipe.get("lora_options", {}))

    def continues(self, below: Overlay | None) -> bool:
        """Return whether the run began with the LoRA adapter below, and trained that further."""
        return self.is_lora and isinstance(below, Adapter) and below.is_lora

    def apply(self, model: PreTrainedModel, peft_model: "PeftModel | None" = None) -> "PeftModel | None":
        """Load the checkpoint's weights into `model`. Return peft's wrapper of it if the run used LoRA, or else None.

        `peft_model` is the wrapper of an adapter that the run continued. Without it, a LoRA run adds a new adapter.
        """
        shards = self._kept_shards or self._open_shards()
        checkpoint_names = _weight_names(shards[0])
        if self.lora and peft_model is None:
            peft_model = add_adapter(model, self.lora, checkpoint_names)
        weights = dict(model.named_parameters())
        current_names = match_weight_names(checkpoint_names, weights)
        trainable = {name for name, weight in weights.items() if weight.requires_grad}
        if missing := trainable - set(current_names.values()):
            raise AapoError(f"{self.folder} lacks {min(missing)}, so it is not a checkpoint of {self.base}.")
        with torch.no_grad():
            for name, current_name in current_names.items():
                pieces = [shard.get_tensor(f"weight/{name}") for shard in shards]  # Each shard holds some of the rows.
                weights[current_name].copy_(torch.cat(pieces) if len(pieces) > 1 else pieces[0])
        return peft_model

    def _open_shards(self) -> list[Any]:
        """Open each of the checkpoint's shard files with safetensors, and return the handles in the ranks' order."""
        return [safe_open(self.folder / name, "pt") for name in self.shard_hashes]


def _weight_names(shard: Any) -> list[str]:
    """Return the names of the model's weights in an open shard file, leaving out the optimiser's state."""
    return [name.removeprefix("weight/") for name in shard.keys() if name.startswith("weight/")]  # noqa: SIM118


def checkpoint_weight_names(run: Path) -> list[str]:
    """Return the names of the weights in the run's newest readable checkpoint, or an empty list if it has none."""
    for checkpoint in reversed(list_checkpoints(run / "checkpoints").values()):
        with suppress(OSError, ValueError, SafetensorError), safe_open(min(checkpoint.glob("shard-*")), "pt") as shard:
            return _weight_names(shard)
    return []


def resolve_model_stack(
    name: str, revision: str | None, *, weights: bool = True, trust_remote_code: bool = False
) -> ModelStack:
    """Follow a model's name through any adapters and checkpoints down to a complete model, and return them all.

    With `weights` off, no weights are downloaded.
    """
    locate = partial(locate_model, weights=weights, trust_remote_code=trust_remote_code)
    folder = locate(name, revision)
    overlays: list[Adapter | CheckpointOverlay] = []
    while len(overlays) < _MAX_OVERLAYS:
        has_model = (folder / "config.json").is_file()
        if (folder / ADAPTER_CONFIG).is_file():
            has_model = has_model and bool(weight_files(folder))
            # As in transformers, an adapter's base is the model alone, even if its folder also holds another adapter.
            is_base_of_adapter = has_model and bool(overlays) and isinstance(overlays[0], Adapter)
            if not is_base_of_adapter:
                overlays.insert(0, Adapter(folder))
        elif not has_model:
            overlays.insert(0, CheckpointOverlay(folder))
        if has_model:
            return ModelStack(name, folder, tuple(overlays), has_weights=weights)
        folder = _locate_base(overlays[0], locate)
    raise AapoError(
        f"The chain of base models under {name} does not end in a complete model. "
        f"Check base_model_name_or_path in {ADAPTER_CONFIG}."
    )


class OpenCheckpoint(NamedTuple):
    overlay: CheckpointOverlay
    starting_model: ModelSource  # This is as the run saw it, except that it loads on the CPU.


def open_checkpoint(folder: Path, trust_remote_code: bool) -> OpenCheckpoint:
    """Open a checkpoint's files, and find the model that its run began with. Raise if that model has changed."""
    stack = resolve_model_stack(str(folder.absolute()), None, trust_remote_code=trust_remote_code)
    overlay = stack.overlays[-1]
    assert isinstance(overlay, CheckpointOverlay)
    overlay.keep_open()
    recipe = overlay.recipe
    tokenizer_folder = Path(recipe["processing_class"]) if recipe.get("processing_class") else None
    if tokenizer_folder and not tokenizer_folder.is_dir():
        raise AapoError(f"The run's tokenizer, {tokenizer_folder}, is gone. Restore it, or edit {overlay.run.config}.")
    source = ModelSource(
        replace(stack, name=recipe["model"], overlays=stack.overlays[:-1]),
        torch.device("cpu"),
        getattr(torch, overlay.dtype_before_rounding or "float32"),
        trust_remote_code=trust_remote_code,
        four_bit=bool(overlay.dtype_before_rounding),
        template=overlay.chat_template,
        tokenizer_folder=tokenizer_folder,
    )
    overlay.fingerprint(source.fingerprint)
    return OpenCheckpoint(overlay, source)


def _locate_base(overlay: Adapter | CheckpointOverlay, locate: Callable[[str, str | None], Path]) -> Path:
    """Return the folder of the model that an overlay names. A relative path may also start at or beside the overlay."""
    config_file = overlay.run.config if isinstance(overlay, CheckpointOverlay) else overlay.folder / ADAPTER_CONFIG
    if not overlay.base:
        raise AapoError(f"{config_file} names no base model. Set base_model_name_or_path in it.")
    candidates = [Path(overlay.base), overlay.folder / overlay.base, overlay.folder.parent / overlay.base]
    try:
        name = next((str(path) for path in candidates if path.exists()), overlay.base)
        return locate(name, overlay.revision)
    except AapoError as error:
        raise AapoError(f"{overlay.folder} needs the base model that {config_file} names. {error}") from None
