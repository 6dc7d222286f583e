"""Writing the trained model. It is saved in float32, because bfloat16 would round small updates away."""

import copy
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor
from transformers import PreTrainedModel

from aapo.models.loading.architecture import text_only_name
from aapo.models.loading.lora_files import save_adapter
from aapo.models.loading.lora_merging import merge_adapter
from aapo.models.loading.overlays import Adapter, record_four_bit_base
from aapo.models.loading.quantised import dequantised_weights
from aapo.models.loading.source import ModelSource
from aapo.policy.policy import Policy
from aapo.runs.folder import RunFolder
from aapo.runs.model_card import Provenance, write_model_card
from aapo.runs.model_stack import OpenCheckpoint
from aapo.utils.storage import PARTIAL_SUFFIX, flush_to_disk

NameAndRevision = tuple[str, str | None]

_FILES_WITH_TERMS = ("README.md", "README.base.md", "LICEN[CS]E*")


def export_model(
    source: ModelSource, policy: Policy, provenance: Provenance, base: NameAndRevision, lora_merge: bool
) -> None:
    """Write the run's final/ and, under LoRA, its adapter/. All ranks must call this together.

    `base` is the model that the run began with. With `lora_merge` off, a LoRA run writes only its adapter.
    """
    folder = provenance.run
    trained: dict[str, Tensor] = {}
    for name, master in policy.masters.items():
        unsharded = policy.unshard(master)
        if policy.ranks.is_first:
            trained[name] = unsharded.cpu()

    def write() -> None:
        if policy.peft_model:
            _write_adapter(source, policy, trained, provenance, base)
        if policy.peft_model and not lora_merge:
            shutil.rmtree(folder.final, ignore_errors=True)  # A model that was merged at an earlier step would mislead.
            return
        with replace_atomically(folder.final) as unfinished:
            source.save(_build_trained_model(source, policy, trained, folder), unfinished)
            write_model_card(unfinished, source, base[0], provenance)

    policy.ranks.run_on_first(write)


def build_checkpoint_model(checkpoint: OpenCheckpoint) -> PreTrainedModel:
    """Return the model that final/ would hold if the run had ended at this checkpoint."""
    overlay, source = checkpoint
    model = _load_with_towers(source, skip_top_adapter=overlay.is_lora)
    if source.four_bit:  # As in final/, only the layers that the run held in 4 bits get rounded values.
        _overwrite_weights(model, dequantised_weights(source.load(source.dtype)))
    continued = source.top_adapter.apply(model) if overlay.is_lora and source.top_adapter else None
    peft_model = overlay.apply(model, continued)
    return merge_adapter(peft_model) if peft_model else model


def _write_adapter(
    source: ModelSource, policy: Policy, trained: dict[str, Tensor], provenance: Provenance, base: NameAndRevision
) -> None:
    """Write the run's adapter/, with the LoRA weights, a model card and the base model's licence files.

    It also gets any tokenizer or chat template of the run's own, and a record that the base was in 4 bits if it was.
    """
    base = _base_of_adapter(source, base)
    with replace_atomically(provenance.run.adapter) as unfinished:
        save_adapter(policy.peft_model, trained, unfinished, *base)
        if source.tokenizer_folder != source.stack.base:
            source.tokenizer.save_pretrained(unfinished)
        source.save_chat_template(unfinished)
        if source.is_rounded_to_4_bits:
            record_four_bit_base(unfinished, source.dtype_before_rounding)
        (unfinished / "README.md").unlink(missing_ok=True)  # peft writes an empty form, with the base's path in it.
        for pattern in _FILES_WITH_TERMS:
            for file in filter(Path.is_file, source.stack.base.glob(pattern)):
                shutil.copyfile(file, unfinished / file.name)
        write_model_card(unfinished, source, base[0], provenance)


def _build_trained_model(
    source: ModelSource, policy: Policy, trained: dict[str, Tensor], folder: RunFolder
) -> PreTrainedModel:
    """Load the starting model afresh, and put the trained weights in it or merge the written adapter into it.

    `folder` is the run's folder, whose adapter/ is read under LoRA. Nothing is written to it.
    """
    model = _load_with_towers(source, skip_top_adapter=bool(policy.peft_model))
    if policy.peft_model:
        _overwrite_weights(model, dequantised_weights(policy.model))
        return merge_adapter(Adapter(folder.adapter).apply(model))
    _overwrite_weights(model, trained.items())
    return model


def _base_of_adapter(source: ModelSource, starting_model: NameAndRevision) -> NameAndRevision:
    """Return the base model that the exported adapter names. An adapter that the run continued keeps its own base."""
    adapter, overlays = source.top_adapter, source.stack.overlays
    if adapter is None:
        return starting_model
    below = overlays[-2].folder if len(overlays) > 1 else source.stack.base
    is_from_hub = below.parent.name == "snapshots" and below != adapter.folder
    return (str(adapter.base), adapter.revision) if is_from_hub else (str(below.absolute()), None)


def _load_with_towers(source: ModelSource, skip_top_adapter: bool) -> PreTrainedModel:
    """Load the starting model in float32, with towers such as a vision encoder even if the run left them out.

    Its adapters are merged into it, except for the top one if `skip_top_adapter` is set.
    """
    source = copy.copy(source)
    source.is_text_only = False
    if source.four_bit:
        source.is_rounded_to_4_bits = False  # The policy has the rounded values already.
    return source.load_merged(torch.float32, skip_top_adapter=skip_top_adapter)


def _overwrite_weights(model: PreTrainedModel, weights: Iterable[tuple[str, Tensor]]) -> None:
    """Put these values in the model's weights. Their names may be those of the text-only class."""
    parameters = {text_only_name(name): parameter for name, parameter in model.named_parameters()}
    for name, weight in weights:
        parameters[text_only_name(name)].data = weight.to("cpu", torch.float32)


@contextmanager
def replace_atomically(folder: Path, suffix: str = PARTIAL_SUFFIX) -> Iterator[Path]:
    """Yield a temporary path to write a folder at. If no error follows, that folder replaces `folder`."""
    unfinished = folder.with_name(f"{folder.name}{suffix}")
    old = folder.with_name(f"{folder.name}.old{suffix}")
    try:
        for leftover in (unfinished, old):
            shutil.rmtree(leftover, ignore_errors=True)
        yield unfinished
        for file in unfinished.rglob("*"):
            flush_to_disk(file)
        if folder.exists():
            folder.rename(old)
        unfinished.rename(folder)
    finally:
        if old.exists() and not folder.exists():  # Something came between the two renames.
            old.rename(folder)
        for leftover in (unfinished, old):
            shutil.rmtree(leftover, ignore_errors=True)
