"""What a run needs besides its devices: a host's memory, and the disk."""

import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import torch

from aapo.planning.memory import Sizes, count_weights, has_reference

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


@dataclass(frozen=True)
class Disk:
    """Bytes."""

    checkpoint: float
    saves: int
    peak: float  # an old checkpoint goes only once the new one is whole


def estimate_disk(model: Any, sizes: Sizes, steps: int) -> Disk:
    total, trained = count_weights(model)
    replaces_reference = 0 < sizes.reference_update_steps <= steps
    checkpoint = trained * (12 + getattr(torch, sizes.dtype).itemsize * replaces_reference)
    saves = -(-steps // (sizes.save_steps or steps))
    kept = min(saves, sizes.save_total_limit)
    exported = 4 * (total * (sizes.lora_merge or not sizes.lora_r) + trained * bool(sizes.lora_r))
    return Disk(checkpoint, saves, kept * checkpoint + max(exported, checkpoint * (saves > kept)))


def room_on_disk(folder: Path) -> int:
    """What is free, and what the run already takes."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    return shutil.disk_usage(existing).free + sum(path.stat().st_size for path in folder.rglob("*.safetensors"))


def estimate_host_memory(
    model: Any, sizes: Sizes, ranks: int, local_ranks: int, mapped: torch.dtype | None, is_offloaded: bool = False
) -> float:
    """The peak on the first host, in bytes, beside accelerators. `mapped` is the type that loads without a copy."""
    total, trained = count_weights(model)
    dtype = getattr(torch, sizes.dtype)
    reference = total * has_reference(sizes) * (1 if mapped == dtype else local_ranks)
    if sizes.reference_update_steps or sizes.lora_r:
        reference = max(reference, trained * local_ranks)
    if is_offloaded:  # checkpoints are then written from where the tensors lie
        return reference * dtype.itemsize + 12 * trained * local_ranks + 4 * total
    saving = 12 * trained * (local_ranks / ranks if sizes.fsdp else 1)
    loading = total * dtype.itemsize
    exporting = 4 * (total * (sizes.lora_merge or not sizes.lora_r) + trained)
    return reference * dtype.itemsize + max(saving, loading, exporting)


def host_memory() -> int:
    total = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        return min(total, int(_CONTAINER_LIMIT.read_text()))
    return total
