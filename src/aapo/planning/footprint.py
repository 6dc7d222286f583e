"""Estimates of what a run needs besides its devices: host memory and disk space. All sizes are in bytes."""

import math
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import torch
from torch import nn

from aapo.planning.memory import OPTIMISER_BYTES_PER_WEIGHT, MemoryConfig, count_weights

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


@dataclass(frozen=True)
class DiskEstimate:
    checkpoint: float  # This is the size of one.
    saves: int  # This is the number of checkpoints that are written.
    peak: float


def estimate_disk(model: nn.Module, sizes: MemoryConfig, steps: int) -> DiskEstimate:
    """Estimate the disk space that the run's checkpoints and its exported model take."""
    total, trained = count_weights(model)
    checkpoint = trained * OPTIMISER_BYTES_PER_WEIGHT
    if 0 < sizes.reference_update_steps <= steps:  # The checkpoint then holds the reference model too.
        checkpoint += trained * sizes.bytes_per_weight
    checkpoint += sizes.max_staleness * trained * sizes.bytes_per_weight
    saves = math.ceil(steps / (sizes.save_steps or steps))
    kept = min(saves, sizes.save_total_limit)
    exported_weights = (total if sizes.exports_full_model else 0) + (trained if sizes.lora_r else 0)
    being_written = checkpoint if saves > kept else 0  # An old checkpoint is deleted only once the new one is whole.
    published = sizes.snapshots * trained * sizes.bytes_per_weight if sizes.samples_remotely else 0
    return DiskEstimate(checkpoint, saves, kept * checkpoint + published + max(4 * exported_weights, being_written))


def available_disk_space(folder: Path) -> int:
    """Return the free space on the folder's disk, plus what the run's weight files already take there."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    return shutil.disk_usage(existing).free + sum(path.stat().st_size for path in folder.rglob("*.safetensors"))


def estimate_host_memory(
    model: nn.Module,
    sizes: MemoryConfig,
    ranks: int,
    local_ranks: int,
    mapped_dtype: torch.dtype | None,
    is_offloaded: bool = False,
) -> float:
    """Estimate the peak host memory (RAM) that a run on accelerators uses on its first host.

    `mapped_dtype` is the dtype in which the model's files load without a copy, so that the host's ranks share them.
    `is_offloaded` says whether the optimiser's state is kept in host memory.
    """
    total, trained = count_weights(model)
    reference_weights = 0
    if sizes.has_separate_reference:
        reference_weights = total if mapped_dtype == getattr(torch, sizes.dtype) else total * local_ranks
    if sizes.reference_update_steps or sizes.lora_r:
        reference_weights = max(reference_weights, trained * local_ranks)
    snapshot_weights = sizes.snapshots * trained * (1 if sizes.samples_remotely else local_ranks)
    copies = (reference_weights + snapshot_weights) * sizes.bytes_per_weight
    optimiser = OPTIMISER_BYTES_PER_WEIGHT * trained
    if is_offloaded:  # The optimiser is then on the host already, so a checkpoint needs no copy of it.
        return copies + optimiser * local_ranks + 4 * total
    saving = optimiser * (local_ranks / ranks if sizes.fsdp else 1)
    loading = total * sizes.bytes_per_weight
    exporting = 4 * ((total if sizes.exports_full_model else 0) + trained)
    return copies + max(saving, loading, exporting)


def host_memory() -> int:
    """Return the host's total memory, or the container's limit if that is lower."""
    total = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        return min(total, int(_CONTAINER_LIMIT.read_text()))
    return total
