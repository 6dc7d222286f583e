"""Checkpoints: safetensors and JSON, whole or absent, readable on any number of ranks.

No random state is stored, because none is carried: every stream is derived from the seed and the
position in the run.
"""

import json
import shutil
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor

from aapo.algorithms.skipping import Streaks
from aapo.distributed.ranks import Ranks
from aapo.errors import AapoError, check_format_version
from aapo.rollouts.successes import Successes
from aapo.utils.console import notice
from aapo.utils.storage import PARTIAL, digest, digest_files, flush_to_disk, write_atomically

FORMAT_VERSION = 3
_STATE = "state.json"
_REFERENCE = "reference.safetensors"

Tensors = dict[str, Tensor]


@dataclass
class Progress:
    step: int = 0
    position: int = 0  # in the data order
    pool: list[float] = field(default_factory=list)  # of the pooled margin
    streaks: Streaks = field(default_factory=Streaks)
    successes: Successes = field(default_factory=dict)
    learning_rates: list[float | None] = field(default_factory=list)  # that callbacks set, for each parameter group
    overridden_rate: float | None = None  # the learning_rate setting whose place those took

    def without_results_of_rows(self) -> "Progress":
        """After an edit, a row may be another problem, and what was right may be wrong."""
        return replace(self, streaks=Streaks(bases=self.streaks.bases), successes={})


@dataclass(frozen=True)
class Checkpoints:
    folder: Path
    keep: int
    ranks: Ranks

    def path_of(self, step: int) -> Path:
        return self.folder / f"step-{step:06d}"

    def save(
        self, progress: Progress, updates: int, loss_scale: float, pieces: Tensors, reference: Tensors | None
    ) -> None:
        """`pieces` is this rank's part of the weights and moments, and `reference` one that replaced the first."""
        path = self.path_of(progress.step)
        partial = path.with_name(path.name + PARTIAL)

        def write_tensors() -> dict[str, str]:
            files = {f"shard-{self.ranks.rank:05d}.safetensors": pieces}
            if self.ranks.is_first and reference:
                files[_REFERENCE] = reference
            partial.mkdir(parents=True, exist_ok=True)
            for name, tensors in files.items():
                if tensors:
                    save_file({key: tensor.cpu().contiguous() for key, tensor in tensors.items()}, partial / name)
                    flush_to_disk(partial / name)
            return {name: digest_files([partial / name]) for name, tensors in files.items() if tensors}

        def publish(files: dict[str, str]) -> None:
            state = {**asdict(progress), "updates": updates, "loss_scale": loss_scale, "files": files}
            document = {"format_version": FORMAT_VERSION, **state, "checksum": digest(state)}
            write_atomically(partial / _STATE, json.dumps(document))
            flush_to_disk(partial)
            partial.rename(path)
            flush_to_disk(self.folder)
            for old in self._all()[: -self.keep]:
                shutil.rmtree(old.rename(old.with_name(old.name + PARTIAL)))

        try:
            shares = self.ranks.gather(write_tensors)
            self.ranks.on_first(lambda: publish({name: value for share in shares for name, value in share.items()}))
        finally:
            if self.ranks.is_first:
                shutil.rmtree(partial, ignore_errors=True)

    def newest(self) -> Path | None:
        """The newest whole checkpoint. Damaged ones above it are renamed, not deleted."""
        for leftover in self.folder.glob(f"*{PARTIAL}"):
            shutil.rmtree(leftover)
        damaged: list[Path] = []
        for path in reversed(self._all()):
            if _is_whole(path):
                for broken in damaged:
                    aside = broken.with_name(f"damaged-{broken.name}")
                    shutil.rmtree(aside, ignore_errors=True)
                    notice(f"{broken} is damaged, and is now {broken.rename(aside).name}. Using {path.name}.")
                return path
            damaged.append(path)
        if damaged:
            raise AapoError(
                f"Every checkpoint in {self.folder} is damaged. Restore one, or start again in a new output_dir."
            )
        return None

    def _all(self) -> list[Path]:
        paths = [path for path in self.folder.glob("step-*") if path.name[5:].isdigit()]
        return sorted(paths, key=lambda path: int(path.name[5:]))


def read_progress(path: Path | None) -> Progress:
    """A field that an earlier format lacks takes its default, since no run of that time needed it."""
    state = json.loads((path / _STATE).read_bytes()) if path else asdict(Progress())
    stored = {one.name: state[one.name] for one in fields(Progress) if one.name in state}
    return Progress(**{**stored, "streaks": Streaks(**state.get("streaks", {}))})


class StoredCheckpoint:
    """A checkpoint's tensors. Each file holds some rows of every one, in order. A rank reads only its own."""

    def __init__(self, path: Path, ranks: Ranks) -> None:
        state = json.loads((path / _STATE).read_bytes())
        self.ranks, self.updates = ranks, state["updates"]
        self.loss_scale = state.get("loss_scale", 1.0)  # before format 3 there was no float16, and so no scale
        self._reference = path / _REFERENCE if _REFERENCE in state["files"] else None
        self.shapes: dict[Path, dict[str, list[int]]] = {}
        for file in (path / name for name in sorted(state["files"]) if name != _REFERENCE):
            with safe_open(file, "pt") as shard:
                self.shapes[file] = {name: shard.get_slice(name).get_shape() for name in shard.keys()}  # noqa: SIM118

    def reference(self) -> Tensors:
        """Empty, unless the starting model was replaced."""
        return {name: tensor.clone() for name, tensor in load_file(self._reference).items()} if self._reference else {}

    def fill(self, name: str, tensor: Any) -> None:
        own, start = tensor, 0
        if hasattr(tensor, "to_local"):  # FSDP cuts as torch.chunk does
            own, start = tensor.to_local(), self.ranks.rank * -(-len(tensor) // self.ranks.size)
        for file, shapes in self.shapes.items():
            if name not in shapes:
                raise AapoError(f"{file} lacks {name}, so it is of another model. Set a new output_dir.")
            if not shapes[name]:
                own.copy_(_read(file, name, ...))
                return
            rows = shapes[name][0]
            low, high = max(start, 0), min(start + len(own), rows)
            if low < high:
                own[low - start : high - start].copy_(_read(file, name, slice(low, high)))
            start -= rows


def _read(file: Path, name: str, rows: Any) -> Tensor:
    # Opened anew for each tensor, because what has been read stays in memory for as long as a file is open.
    with safe_open(file, "pt") as shard:
        return shard.get_slice(name)[rows]


def _is_whole(path: Path) -> bool:
    try:
        state = json.loads((path / _STATE).read_bytes())
        check_format_version(state.pop("format_version"), FORMAT_VERSION, path)
        if state.pop("checksum") != digest(state):
            return False
        return all(digest_files([path / name]) == value for name, value in state["files"].items())
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        return False
