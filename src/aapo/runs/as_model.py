"""What a model's name leads to, where that may be a run's checkpoint, or an adapter over one."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from aapo.data.messages import NO_TEMPLATE
from aapo.errors import AapoError, check_format_version
from aapo.models.loading.architecture import matched_names
from aapo.models.loading.files import ADAPTER_CONFIG, CHECKPOINT_STATE, weight_files
from aapo.models.loading.locate import locate_model
from aapo.models.loading.lora import Lora, add_adapter
from aapo.models.loading.overlays import Adapter, Overlay, Stack, read_json, with_rounding
from aapo.runs import checkpoints
from aapo.runs.folder import RunFolder
from aapo.utils.storage import digest, digest_files

_DEEPEST_STACK = 8


class Checkpoint:
    def __init__(self, folder: Path) -> None:
        self.folder, self.run = folder, RunFolder(folder.resolve().parent.parent)
        if not self.run.exists():
            raise AapoError(f"{folder} is a checkpoint outside its run, which names its model. Name it in its run.")
        self.recipe = recipe = self.run.recipe()
        self.extras = Path(recipe.get("processing_class") or folder)
        self.base, self.revision = recipe.get("model"), recipe.get("model_revision")
        self.lora = Lora.of(recipe)
        self.is_lora = self.lora is not None
        self.template = None if recipe.get("chat_template") == NO_TEMPLATE else recipe.get("chat_template")
        self.rounded_from: str | None = recipe["dtype"] if recipe.get("load_in_4bit") else None
        state = read_json(folder / CHECKPOINT_STATE)
        check_format_version(state.get("format_version"), checkpoints.FORMAT_VERSION, folder)
        self.shards = {name: value for name, value in sorted(state.get("files", {}).items()) if "shard" in name}
        is_whole = all((folder / n).is_file() and digest_files([folder / n]) == v for n, v in self.shards.items())
        if not is_whole or not self.shards:
            raise AapoError(f"{folder} is damaged. Name another checkpoint.")

    def fingerprint(self, base: str) -> str:
        started_from = self.run.fingerprints().get("model")
        if started_from not in (None, base, with_rounding(base, True)):
            raise AapoError(f"{self.base} has changed since {self.run.path} began with it. Put the first one back.")
        return digest(base, self.shards, self.recipe["lora_alpha"], self.recipe.get("lora_options", {}))

    def continues(self, below: Overlay | None) -> bool:
        return self.is_lora and isinstance(below, Adapter) and below.is_lora

    def apply(self, model: Any, adapter: Any = None) -> Any:
        """`adapter` is the one that the run went on training, if it began with one. Returns the run's adapter."""
        names = trained_names(self.folder)
        if self.lora and adapter is None:
            adapter = add_adapter(model, self.lora, names)
        weights = dict(model.named_parameters())
        matches = matched_names(names, weights)
        wanted = {name for name, weight in weights.items() if weight.requires_grad}
        if missing := sorted(wanted - set(matches.values())):
            raise AapoError(f"{self.folder} lacks {missing[0]}, so it is not a checkpoint of {self.base}.")
        with torch.no_grad():
            for name, tensor in self._tensors(matches):
                weights[matches[name]].copy_(tensor)
        return adapter

    def _tensors(self, names: Iterable[str]) -> Iterator[tuple[str, Tensor]]:
        with ExitStack() as stack:
            shards = [stack.enter_context(safe_open(self.folder / name, "pt")) for name in self.shards]
            for name in names:
                pieces = [shard.get_tensor(f"weight/{name}") for shard in shards]
                yield name, torch.cat(pieces) if len(pieces) > 1 else pieces[0]


def trained_names(checkpoint: Path) -> list[str]:
    with safe_open(min(checkpoint.glob("shard-*")), "pt") as shard:
        return [name.removeprefix("weight/") for name in shard.keys() if name.startswith("weight/")]  # noqa: SIM118


def names_in_run(run: Path) -> list[str]:
    """The weights that the run in this folder trains, if it has a checkpoint."""
    for checkpoint in sorted(run.glob("checkpoints/step-*[0-9]"), reverse=True):
        with suppress(OSError, ValueError, SafetensorError):
            return trained_names(checkpoint)
    return []


def find_stack(name: str, revision: str | None, *, weights: bool = True, trust_remote_code: bool = False) -> Stack:
    locate = partial(locate_model, weights=weights, trust_remote_code=trust_remote_code)
    folder = locate(name, revision)
    overlays: list[Adapter | Checkpoint] = []
    while len(overlays) < _DEEPEST_STACK:
        is_whole = (folder / "config.json").is_file()
        if (folder / ADAPTER_CONFIG).is_file():
            # As in transformers, an adapter's base is the plain model, even if another adapter lies beside that.
            if not (is_whole and overlays and isinstance(overlays[0], Adapter) and weight_files(folder)):
                overlays.insert(0, Adapter(folder))
            is_whole = is_whole and bool(weight_files(folder))
        elif not is_whole:
            overlays.insert(0, Checkpoint(folder))
        if is_whole:
            return Stack(name, folder, tuple(overlays), weights)
        folder = _locate_base(overlays[0], locate)
    raise AapoError(f"The bases of {name} lead to no whole model. Check base_model_name_or_path in {ADAPTER_CONFIG}.")


def _locate_base(overlay: Adapter | Checkpoint, locate: Callable[[str, str | None], Path]) -> Path:
    where = overlay.run.config if isinstance(overlay, Checkpoint) else overlay.folder / ADAPTER_CONFIG
    if not overlay.base:
        raise AapoError(f"{where} names no base model. Set base_model_name_or_path in it.")
    places = [Path(overlay.base), overlay.folder / overlay.base, overlay.folder.parent / overlay.base]
    try:
        name = next((str(place) for place in places if place.exists()), overlay.base)
        return locate(name, overlay.revision)
    except AapoError as error:
        raise AapoError(f"{overlay.folder} needs the base model that {where} names. {error}") from None
