"""Making a run folder behave as TRL's output_dir does, without ever losing a run.

A script starts afresh unless it asks to resume. So a run that is in the way moves to earlier-1/, earlier-2/ and so on.
"""

import json
import os
import re
import shutil
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path

from aapo.errors import AapoError
from aapo.models.loading.files import CHECKPOINT_STATE
from aapo.runs.checkpoints import checkpoints_of
from aapo.runs.folder import FORMAT_VERSION, MARKER, RunFolder
from aapo.utils.console import notice
from aapo.utils.paths import user_path
from aapo.utils.storage import lock_output_folder, write_atomically

LOG_HISTORY = "log_history.jsonl"
_SAVED_FILES = ".saved-model.json"  # This lists the files that save_model has put into output_dir itself.
_LOGS = (MARKER, "config.yaml", "metrics.jsonl", "evals.jsonl", "warnings.jsonl", LOG_HISTORY, "rollouts", "evals")
_RESULTS = ("checkpoints", "final", "adapter", "report.html")
_OF_TRACKERS = ("tensorboard", "wandb-id", "trackio-name")


class NoCheckpointError(AapoError, ValueError):
    """There is nothing to resume. Scripts catch the ValueError that transformers raises then."""


class TrainedWeights:
    """The weights of one step of a run. A later script may move that run aside, or train it further."""

    def __init__(self, folder: RunFolder, step: int) -> None:
        self._path, self._step = folder.path.absolute(), step
        self._state = self._state_in(folder)

    def locate(self) -> tuple[Path, Path | None]:
        """Return the path of the step's checkpoint, and the final/ or adapter/ that was exported from it, or else None.

        This also searches the earlier-N/ folders. The checkpoint may have been deleted if there is an export. Raise
        `AapoError` if the weights are gone.
        """
        for run in map(RunFolder, [self._path, *self._path.glob("earlier-*")]):
            is_exported = run.final_step() == self._step
            # A script may delete the checkpoints of a finished run, to free the disk.
            if self._state_in(run) == self._state or (is_exported and not run.checkpoints.exists()):
                export = run.adapter if run.adapter.exists() else run.final
                return checkpoints_of(run).path_of(self._step), export if is_exported and export.exists() else None
        raise AapoError(f"The weights of step {self._step} are no longer in {self._path}. Train or resume again.")

    def _state_in(self, run: RunFolder) -> bytes | None:
        """Return the contents of the state file of this step's checkpoint in `run`, or None if there is none."""
        state = checkpoints_of(run).path_of(self._step) / CHECKPOINT_STATE  # It holds the weights' checksums.
        return state.read_bytes() if state.exists() else None


def find_checkpoint(folder: RunFolder, resume_from_checkpoint: object) -> Path:
    """Return the checkpoint that `resume_from_checkpoint` names. True or a run folder means the newest one there.

    Raise `NoCheckpointError` if there is none, and `AapoError` if it is a checkpoint of TRL's.
    """
    path = folder.path if resume_from_checkpoint is True else user_path(str(resume_from_checkpoint))
    checkpoints = checkpoints_of(RunFolder(path))
    if steps := checkpoints.steps():
        return checkpoints.path_of(steps[-1]).resolve()
    path = path.resolve()
    if (path / CHECKPOINT_STATE).is_file() and RunFolder(path.parent.parent).exists():
        return path
    if any(path.glob("trainer_state.json")) or any(path.glob("checkpoint-*/trainer_state.json")):
        raise AapoError(f"{path} is from TRL, which aapo cannot resume. Give its checkpoint as the model instead.")
    earlier = ", ".join(str(run) for run in sorted(path.glob("earlier-*")))
    hint = f" Earlier runs were moved to {earlier}." if earlier else ""
    raise NoCheckpointError(f"There is no checkpoint in {path}. Name one, or leave resume_from_checkpoint out.{hint}")


def prepare_output_dir(folder: RunFolder, checkpoint: Path | None, model: str) -> Path | None:
    """Make the folder ready for a new run or, if `checkpoint` is given, for resuming from that checkpoint.

    A run that is in the way moves to earlier-N/, and that folder is returned. Otherwise None is returned. Unless the
    checkpoint is already the folder's newest, its run is copied in, up to its step. The script's own files stay. Raise
    `AapoError` if `model`, the name or path of the model to train, is among the files that would move.
    """
    _claim(folder)
    earlier = None
    if checkpoint is None and not folder.path.exists():
        return None
    with lock_output_folder(folder.path, MARKER, FORMAT_VERSION):
        source = checkpoint.parent.parent if checkpoint else None
        is_own = source == folder.path.resolve()
        if is_own and checkpoint == find_checkpoint(folder, True):
            return None
        if folder.has_begun() or folder.final.exists() or folder.adapter.exists():
            earlier = _set_aside(folder, model)
            source = earlier if is_own else source
        if checkpoint and source:
            _copy_run(RunFolder(source), folder, int(checkpoint.name.removeprefix("step-")))
    return earlier


def put_back(folder: RunFolder, earlier: Path) -> None:
    """Move the run in `earlier` back into the folder, after deleting the logs and checkpoints that are there now.

    This undoes `prepare_output_dir` when the new job fails before it begins to train.
    """
    for entry in (folder.path / name for name in (*_LOGS, "checkpoints", *_OF_TRACKERS)):
        if entry.is_dir():  # This can only be what `_copy_run` or the failed start wrote.
            shutil.rmtree(entry)
        else:
            entry.unlink(missing_ok=True)
    for link in _checkpoint_links(folder):
        link.unlink()
    for entry in earlier.iterdir():
        entry.replace(folder.path / entry.name)
    earlier.rmdir()
    notice(f"Nothing was trained, so the earlier run is back in {folder.path}.")


def link_checkpoints(folder: RunFolder, updates_per_step: int) -> None:
    """Add a symlink under TRL's name, checkpoint-N, for each checkpoint, and remove the links to deleted ones.

    N is the step times `updates_per_step`. transformers' `get_last_checkpoint` needs the links. Do nothing on a file
    system without symlinks.
    """
    checkpoints = checkpoints_of(folder)
    with suppress(OSError):  # Some file systems have no links.
        for link in _checkpoint_links(folder):
            if not link.exists():
                link.unlink()
        for step in checkpoints.steps():
            link = folder.path / f"checkpoint-{step * updates_per_step}"
            if not link.exists():
                link.symlink_to(checkpoints.path_of(step).relative_to(folder.path), target_is_directory=True)


def record_saved_files(folder: RunFolder, names: Iterable[str]) -> None:
    """Note that these files in the folder are the run's model, so that they move aside with the run."""
    write_atomically(folder.path / _SAVED_FILES, json.dumps(sorted({*_saved_files(folder), *names})))


def _saved_files(folder: RunFolder) -> list[str]:
    """Return the names that `record_saved_files` has recorded and that are still in the folder."""
    with suppress(OSError, ValueError, TypeError):
        listed = json.loads((folder.path / _SAVED_FILES).read_bytes())
        return [path.name for path in folder.path.iterdir() if path.name in listed]
    return []


def _checkpoint_links(folder: RunFolder) -> list[Path]:
    """Return the checkpoint-N symlinks that `link_checkpoints` has made, including broken ones."""
    links = [path for path in folder.path.glob("checkpoint-*") if path.is_symlink()]
    return [link for link in links if re.fullmatch(r"checkpoints/step-\d+", link.readlink().as_posix())]


def _claim(folder: RunFolder) -> None:
    """Mark an existing folder as a run folder. Raise `AapoError` if a run would overwrite one of its files."""
    if not folder.path.is_dir() or "format_version" in folder.read_record():
        return
    if taken := [name for name in (*_LOGS, *_RESULTS) if (folder.path / name).exists()]:
        raise AapoError(f"The run would overwrite {folder.path / taken[0]}. Move that, or change output_dir.")
    write_atomically(folder.path / MARKER, json.dumps({"format_version": FORMAT_VERSION}))


def _set_aside(folder: RunFolder, model: str) -> Path:
    """Move the folder's run into a new subfolder, earlier-N/, and return that subfolder.

    Raise `AapoError` if `model`, which is about to be trained, is among the files that would move.
    """
    names = [*_RESULTS, *_LOGS, *_OF_TRACKERS, *_saved_files(folder), _SAVED_FILES]
    entries = _checkpoint_links(folder) + [folder.path / name for name in names if (folder.path / name).exists()]
    start = user_path(model).resolve()
    if start == folder.path.resolve() or any(start.is_relative_to(entry.resolve()) for entry in entries):
        raise AapoError(f"The model {model} belongs to the run in {folder.path}. To train it, set a new output_dir.")
    earlier = next(path for number in count(1) if not (path := folder.path / f"earlier-{number}").exists())
    earlier.mkdir()
    for entry in entries:
        if entry.name != MARKER:
            entry.rename(earlier / entry.name)
    shutil.copyfile(folder.path / MARKER, earlier / MARKER)
    write_atomically(folder.path / MARKER, json.dumps({"format_version": FORMAT_VERSION}))
    notice(f"The run that was in {folder.path} is now in {earlier}. resume_from_checkpoint can name that folder.")
    return earlier


def _copy_run(source: RunFolder, folder: RunFolder, step: int) -> None:
    """Copy a run's logs, and its checkpoints up to this step. Resuming then cuts the logs back to that step."""
    for name in _LOGS:
        path = source.path / name
        if path.is_dir():
            shutil.copytree(path, folder.path / name, copy_function=_link_or_copy, dirs_exist_ok=True)
        elif path.exists():
            shutil.copyfile(path, folder.path / name)
    theirs, ours = checkpoints_of(source), checkpoints_of(folder)
    for kept in (one for one in theirs.steps() if one <= step):
        shutil.copytree(theirs.path_of(kept), ours.path_of(kept), copy_function=_link_or_copy)


def _link_or_copy(source: str, target: str) -> None:
    """Replace `target` with a hard link to `source`, or with a copy if no link can be made.

    A link is safe only for files that are never changed in place.
    """
    Path(target).unlink(missing_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
