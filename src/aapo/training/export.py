"""Writing the trained model. It is saved in float32, because bfloat16 would round small updates away."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor
from transformers import GenerationConfig

from aapo.models.lora import merge_adapter, save_adapter
from aapo.storage import PARTIAL, flush_to_disk
from aapo.training.plan import Plan, as_recipe
from aapo.training.policy import Policy
from aapo.training.run_folder import RunFolder


def export(plan: Plan, policy: Policy, folder: RunFolder) -> None:
    trained: dict[str, Tensor] = {}
    for name, master in policy.masters.items():
        whole = policy.whole(master)
        if policy.ranks.is_first:
            trained[name] = whole.cpu()
    policy.ranks.on_first(lambda: _write(plan, policy, trained, folder))


def _write(plan: Plan, policy: Policy, trained: dict[str, Tensor], folder: RunFolder) -> None:
    source = plan.source
    if policy.adapter:
        with _replacing(folder.adapter) as partial:
            save_adapter(policy.adapter, trained, partial, as_recipe(plan.settings)["model"])
        if not plan.settings.lora_merge:
            shutil.rmtree(folder.final, ignore_errors=True)  # one merged at an earlier step would mislead
            return
    model = source.load(torch.float32)
    if policy.adapter:
        model = merge_adapter(model, folder.adapter)
    else:
        for name, weight in model.named_parameters():
            weight.data = trained[name]
    with _replacing(folder.final) as partial:
        # transformers refuses to save some generation configs that it loads, so the file is copied.
        model.generation_config = GenerationConfig(eos_token_id=list(source.end_ids) or None)
        model.save_pretrained(partial)
        source.tokenizer.save_pretrained(partial)
        if (original := source.folder / "generation_config.json").exists():
            shutil.copyfile(original, partial / original.name)


@contextmanager
def _replacing(folder: Path) -> Iterator[Path]:
    partial, old = (folder.with_name(f"{folder.name}{tag}{PARTIAL}") for tag in ("", ".old"))
    try:
        for leftover in (partial, old):
            shutil.rmtree(leftover, ignore_errors=True)
        yield partial
        for file in partial.iterdir():
            flush_to_disk(file)
        if folder.exists():
            folder.rename(old)
        partial.rename(folder)
    finally:
        for leftover in (partial, old):
            shutil.rmtree(leftover, ignore_errors=True)
