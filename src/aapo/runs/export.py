"""Writing the trained model. It is saved in float32, because bfloat16 would round small updates away."""

import copy
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from aapo.models.loading.architecture import text_name
from aapo.models.loading.lora import merge, save_adapter
from aapo.models.loading.overlays import Adapter, record_rounding
from aapo.models.loading.quantised import rounded_weights
from aapo.models.loading.source import ModelSource
from aapo.policy.weights import Policy
from aapo.runs.folder import RunFolder
from aapo.runs.model_card import write_model_card
from aapo.utils.storage import PARTIAL, flush_to_disk

Base = tuple[str, str | None]  # the name and revision of the model that the run began with


def export(
    source: ModelSource, policy: Policy, folder: RunFolder, base: Base, merges: bool, algorithm: str, steps: int
) -> None:
    trained: dict[str, Tensor] = {}
    for name, master in policy.masters.items():
        whole = policy.whole(master)
        if policy.ranks.is_first:
            trained[name] = whole.cpu()

    def write() -> None:
        if policy.adapter:
            _write_adapter(source, policy, trained, folder.adapter, base)
        if policy.adapter and not merges:
            shutil.rmtree(folder.final, ignore_errors=True)  # one merged at an earlier step would mislead
            return
        with _replacing(folder.final) as partial:
            source.save(_trained_model(source, policy, trained, folder), partial)
            write_model_card(partial, base[0], algorithm, steps)

    policy.ranks.on_first(write)


def _write_adapter(source: ModelSource, policy: Policy, trained: dict[str, Tensor], folder: Path, base: Base) -> None:
    with _replacing(folder) as partial:
        save_adapter(policy.adapter, trained, partial, *_adapters_base(source, base))
        if source.tokenizer_folder != source.stack.base:
            source.tokenizer.save_pretrained(partial)
        source.save_template(partial)
        if source.is_rounded:
            record_rounding(partial, source.rounded_from)


def _trained_model(source: ModelSource, policy: Policy, trained: dict[str, Tensor], folder: RunFolder) -> Any:
    model = _load_whole(source, below_adapter=bool(policy.adapter))
    if policy.adapter:
        _overwrite(model, rounded_weights(policy.model))
        model = merge(Adapter(folder.adapter).apply(model))
    else:
        _overwrite(model, trained.items())
    return model


def _adapters_base(source: ModelSource, named: Base) -> Base:
    """An adapter that was trained further still belongs to the base that it came with."""
    if source.adapter is None:
        return named
    below = source.stack.overlays[-2].folder if source.stack.overlays[1:] else source.stack.base
    is_on_hub = below.parent.name == "snapshots" and below != source.adapter.folder
    return (str(source.adapter.base), source.adapter.revision) if is_on_hub else (str(below.absolute()), None)


def _load_whole(source: ModelSource, below_adapter: bool) -> Any:
    """With its towers, even if the run left them out."""
    whole = copy.copy(source)
    whole.is_text_only = False
    whole.is_rounded = source.is_rounded and not source.four_bit  # the policy has those values already
    return whole.load_plain(torch.float32, below_adapter=below_adapter)


def _overwrite(model: Any, weights: Iterable[tuple[str, Tensor]]) -> None:
    own = {text_name(name): weight for name, weight in model.named_parameters()}
    for name, weight in weights:
        own[text_name(name)].data = weight.to("cpu", torch.float32)


@contextmanager
def _replacing(folder: Path) -> Iterator[Path]:
    partial, old = (folder.with_name(f"{folder.name}{tag}{PARTIAL}") for tag in ("", ".old"))
    try:
        for leftover in (partial, old):
            shutil.rmtree(leftover, ignore_errors=True)
        yield partial
        for file in partial.rglob("*"):
            flush_to_disk(file)
        if folder.exists():
            folder.rename(old)
        partial.rename(folder)
    finally:
        for leftover in (partial, old):
            shutil.rmtree(leftover, ignore_errors=True)
