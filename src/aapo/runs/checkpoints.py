"""Writing and reading checkpoints, which are safetensors and JSON, and can be read by any number of ranks.

A checkpoint appears whole or not at all. No random state is stored, because every random stream is derived from the
seed and the position in the run.
"""

import json
import math
import shutil
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from types import EllipsisType
from typing import Any

from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor

from aapo.algorithms.hints import HintShares
from aapo.algorithms.skipping import Streaks
from aapo.distributed.ranks import Ranks
from aapo.errors import AapoError, check_format_version
from aapo.models.loading.files import CHECKPOINT_STATE
from aapo.rollouts.successes import Successes
from aapo.runs.compat.checkpoint_state import with_later_entries
from aapo.runs.folder import RunFolder, list_checkpoints
from aapo.utils.console import notice
from aapo.utils.storage import PARTIAL_SUFFIX, digest, digest_files, flush_to_disk, write_atomically

FORMAT_VERSION = 3
_REFERENCE = "reference.safetensors"
_SNAPSHOT_PREFIX = "snapshot-"

Tensors = dict[str, Tensor]


@dataclass
class Progress:
    """The state of a run besides its tensors. Each field is stored under its name in a checkpoint's state.json.

    Older checkpoints lack a new field, so give it a value in compat/checkpoint_state.py.
    """

    step: int = 0
    position: int = 0  # This is the index of the next prompt in the data order.
    pool: list[float] = field(default_factory=list)  # The pooled margin compares with these rewards.
    streaks: Streaks = field(default_factory=Streaks)  # This is for skip_equal_prompts.
    successes: Successes = field(default_factory=dict)  # This is for reuse_successes.
    hints: HintShares = field(default_factory=HintShares)  # This is for hint_column.
    learning_rates: list[float | None] = field(default_factory=list)  # A callback's rate for each group, or None.
    overridden_rate: float | None = None  # This is the learning_rate setting under which those were saved.

    def without_row_history(self) -> "Progress":
        """Return a copy without the record of how each row has scored, for use after an edit of data or rewards."""
        return replace(
            self,
            streaks=Streaks(bases=self.streaks.bases),
            successes={},
            hints=HintShares(of_kinds=self.hints.of_kinds),
        )


@dataclass(frozen=True)
class Checkpoints:
    """A run's folder of checkpoints, which keeps the newest `keep` of them and that of `best_step`."""

    folder: Path
    keep: int
    ranks: Ranks
    best_step: int | None = None

    def path_of(self, step: int) -> Path:
        """Return the folder of the checkpoint of that step."""
        return self.folder / f"step-{step:06d}"

    def save(
        self,
        progress: Progress,
        updates: int,
        loss_scale: float,
        shard: Tensors,
        reference: Tensors | None,
        snapshots: dict[int, Tensors] | None = None,
    ) -> None:
        """Write a checkpoint, and delete the oldest ones. All ranks must call this together.

        `updates` counts the optimiser's updates so far. `shard` is this rank's part of the weights and the optimiser's
        moments. `reference` is the reference model's weights, if they are no longer the starting model's. `snapshots`
        holds, by step, the earlier weights from which the batches in flight are sampled.
        """
        path = self.path_of(progress.step)
        partial = _partial_path(path)
        files = {f"shard-{self.ranks.rank:05d}.safetensors": shard}
        if self.ranks.is_first and reference:
            files[_REFERENCE] = reference
        if self.ranks.is_first and snapshots:
            files |= {f"{_SNAPSHOT_PREFIX}{step:06d}.safetensors": tensors for step, tensors in snapshots.items()}
        try:
            by_rank = self.ranks.run_and_gather(lambda: _write_tensor_files(partial, files))
            checksums = {name: checksum for of_rank in by_rank for name, checksum in of_rank.items()}
            state = {"updates": updates, "loss_scale": loss_scale, "files": checksums}
            self.ranks.run_on_first(lambda: self._commit(path, asdict(progress) | state))
        finally:
            if self.ranks.is_first:
                shutil.rmtree(partial, ignore_errors=True)

    def _commit(self, path: Path, state: dict[str, Any]) -> None:
        """Add state.json to the partial checkpoint, rename it to `path`, and only then delete the oldest ones."""
        partial = _partial_path(path)
        document = {"format_version": FORMAT_VERSION, **state, "checksum": digest(state)}
        write_atomically(partial / CHECKPOINT_STATE, json.dumps(document))
        flush_to_disk(partial)
        partial.rename(path)
        flush_to_disk(self.folder)
        self.delete_old()

    def steps(self) -> list[int]:
        """Return the steps that have a checkpoint, in order."""
        return list(list_checkpoints(self.folder))

    def delete_old(self) -> None:
        """Delete the checkpoints that are neither among the newest nor the best."""
        for step, old in list(list_checkpoints(self.folder).items())[: -self.keep]:
            if not (self.best_step and step == self.best_step):
                shutil.rmtree(old.rename(_partial_path(old)))

    def recover_newest_intact(self) -> Path | None:
        """Return the newest intact checkpoint, or None if there are no checkpoints. Raise if all are damaged.

        This also deletes partial checkpoints, and renames any newer, damaged one to damaged-step-N.
        """
        for leftover in self.folder.glob(f"*{PARTIAL_SUFFIX}"):
            shutil.rmtree(leftover)
        damaged: list[Path] = []
        for path in reversed(list_checkpoints(self.folder).values()):
            if _is_intact(path):
                for broken in damaged:
                    aside = broken.with_name(f"damaged-{broken.name}")
                    shutil.rmtree(aside, ignore_errors=True)
                    broken.rename(aside)
                    notice(f"{broken} is damaged, and is now {aside.name}. Using {path.name}.")
                return path
            damaged.append(path)
        if damaged:
            raise AapoError(
                f"Every checkpoint in {self.folder} is damaged. Restore one, or start again in a new output_dir."
            )
        return None


def checkpoints_of(run: RunFolder) -> Checkpoints:
    """Return the run's checkpoints, for reading only."""
    return Checkpoints(run.checkpoints, keep=0, ranks=Ranks())


def check_intact(path: Path) -> None:
    """Raise `AapoError` if a file of the checkpoint is missing or has changed since it was written."""
    if not _is_intact(path):
        raise AapoError(f"The checkpoint {path} is damaged. Restore it, or delete it so that another is used.")


def read_progress(path: Path | None) -> Progress:
    """Return the progress that is stored in a checkpoint, or that of a new run if there is no checkpoint."""
    if path is None:
        return Progress()
    state = with_later_entries(_read_state(path))
    state |= {"streaks": Streaks(**state["streaks"]), "hints": HintShares(**state["hints"])}
    return Progress(**{one.name: state[one.name] for one in fields(Progress)})


class CheckpointReader:
    """Reads a checkpoint's tensors. Each shard file holds consecutive rows of every tensor."""

    def __init__(self, path: Path, ranks: Ranks) -> None:
        state = with_later_entries(_read_state(path))
        self.ranks, self.updates, self.loss_scale = ranks, state["updates"], state["loss_scale"]
        files = [path / name for name in sorted(state["files"])]
        self._reference = path / _REFERENCE if _REFERENCE in state["files"] else None
        self._snapshots = [file for file in files if file.name.startswith(_SNAPSHOT_PREFIX)]
        shards = [file for file in files if file != self._reference and file not in self._snapshots]
        self.shapes: dict[Path, dict[str, list[int]]] = {}
        for file in shards:
            with safe_open(file, "pt") as shard:
                self.shapes[file] = {name: shard.get_slice(name).get_shape() for name in shard.keys()}  # noqa: SIM118

    def reference(self) -> Tensors:
        """Return the reference model's weights, or an empty dict if they are still the starting model's."""
        return _read_tensors(self._reference) if self._reference else {}

    def snapshots(self, with_tensors: bool) -> dict[int, Tensors]:
        """Return the earlier weights from which the next batches are sampled, by step.

        Without `with_tensors`, no file is read, and each step maps to an empty dict.
        """
        return {
            int(file.stem.removeprefix(_SNAPSHOT_PREFIX)): _read_tensors(file) if with_tensors else {}
            for file in self._snapshots
        }

    def load_into(self, name: str, tensor: Tensor) -> None:
        """Copy the stored tensor of this name into `tensor`. Under FSDP, only this rank's rows are read."""
        local = tensor
        start = 0  # This is the first row of `local`, counted from the first row of the file at hand.
        if hasattr(tensor, "to_local"):  # FSDP splits a tensor as torch.chunk does.
            local = tensor.to_local()
            start = self.ranks.rank * math.ceil(len(tensor) / self.ranks.size)
        for file, shapes in self.shapes.items():
            if name not in shapes:
                raise AapoError(f"{file} lacks {name}, so it is of another model. Set a new output_dir.")
            if not shapes[name]:  # A scalar has no rows to split.
                local.copy_(_read_rows(file, name, ...))
                return
            rows = shapes[name][0]
            low, high = max(start, 0), min(start + len(local), rows)
            if low < high:
                local[low - start : high - start].copy_(_read_rows(file, name, slice(low, high)))
            start -= rows


def _partial_path(path: Path) -> Path:
    """Return the name that a checkpoint has while it is being written or deleted."""
    return path.with_name(path.name + PARTIAL_SUFFIX)


def _write_tensor_files(folder: Path, files: dict[str, Tensors]) -> dict[str, str]:
    """Write each of the files that has any tensors, and return their checksums by name."""
    folder.mkdir(parents=True, exist_ok=True)
    checksums = {}
    for name, tensors in files.items():
        if tensors:
            save_file({key: tensor.cpu().contiguous() for key, tensor in tensors.items()}, folder / name)
            flush_to_disk(folder / name)
            checksums[name] = digest_files([folder / name])
    return checksums


def _read_tensors(file: Path) -> Tensors:
    """Return copies of the file's tensors, which stay valid once the checkpoint is deleted."""
    return {name: tensor.clone() for name, tensor in load_file(file).items()}


def _read_state(path: Path) -> dict[str, Any]:
    """Return the content of the state.json in this checkpoint's folder, unchecked."""
    return json.loads((path / CHECKPOINT_STATE).read_bytes())


def _read_rows(file: Path, name: str, rows: slice | EllipsisType) -> Tensor:
    """Return these rows of the tensor `name` in a safetensors file, or all of it if `rows` is `...`."""
    # The file is opened anew for each tensor, because what has been read stays in memory for as long as it is open.
    with safe_open(file, "pt") as shard:
        return shard.get_slice(name)[rows]


def _is_intact(path: Path) -> bool:
    """Return whether every file of a checkpoint matches its checksum. Raise if its format is newer than ours."""
    try:
        state = _read_state(path)
        check_format_version(state.pop("format_version"), FORMAT_VERSION, path)
        if state.pop("checksum") != digest(state):
            return False
        return all(digest_files([path / name]) == value for name, value in state["files"].items())
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        return False
