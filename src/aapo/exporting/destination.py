"""The folder that an export goes to. It replaces nothing but an earlier export, which a hidden file marks."""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from aapo.errors import AapoError
from aapo.runs.export import replace_atomically
from aapo.runs.folder import RunFolder
from aapo.utils.storage import PARTIAL_SUFFIX

FORMAT_VERSION = 1
MARKER = ".aapo-export.json"  # As it is hidden, it is neither uploaded nor copied into a model trained from this one.
_ADVICE = "Set output to a new or empty folder."


def check_destination(folder: Path, run: RunFolder) -> None:
    """Raise unless `folder`, a resolved path, is new, is empty or holds only an earlier export.

    Also raise if it is the working folder, or lies in the run's final/, adapter/ or checkpoints/.
    """
    if any(folder.is_relative_to(own.resolve()) for own in (run.final, run.adapter, run.checkpoints)):
        raise AapoError(f"{folder} is written by the run itself. {_ADVICE}")
    if folder == Path.cwd().resolve():
        raise AapoError(f"An export replaces its folder, so that cannot be the working folder. {_ADVICE}")
    if folder.exists() and not folder.is_dir():
        raise AapoError(f"{folder} is a file. {_ADVICE}")
    exported = _read_exported_paths(folder)
    others = (path for path in folder.rglob("*") if path.name != ".DS_Store")
    if foreign := next((path for path in others if path.relative_to(folder).as_posix() not in exported), None):
        raise AapoError(f"{folder} holds {foreign.relative_to(folder)}, which no export wrote. {_ADVICE}")


@contextmanager
def writing_export(folder: Path, run: RunFolder, step: int) -> Iterator[Path]:
    """Yield a temporary path to write the model at. If the block succeeds, add the marker file and replace `folder`.

    The marker records `step`. Raise instead if `folder` now holds other files, or is one that `run` itself writes.
    """
    folder.parent.mkdir(parents=True, exist_ok=True)
    # The folder's neighbours are the user's, so the temporary name must be one that nothing else has.
    with replace_atomically(folder, f".{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}") as unfinished:
        yield unfinished
        paths = sorted(path.relative_to(unfinished).as_posix() for path in unfinished.rglob("*"))
        (unfinished / MARKER).write_text(json.dumps({"format_version": FORMAT_VERSION, "step": step, "paths": paths}))
        check_destination(folder, run)  # Writing a large model takes minutes, in which the folder may have changed.


def _read_exported_paths(folder: Path) -> set[str]:
    """Return the relative paths that an earlier export wrote here. Without a readable marker file, there are none."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return {MARKER, *json.loads((folder / MARKER).read_bytes())["paths"]}
    return set()
