"""Checking, before any work, that the ranks of all hosts are in one and the same run."""

import time
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path

from aapo.distributed.ranks import Ranks
from aapo.errors import AapoError
from aapo.utils.storage import PARTIAL_SUFFIX

_FILE_TIMEOUT_SECONDS = 10  # A network file system takes a moment to show a new file.


def check_same_job(ranks: Ranks, describe_job: Callable[[], Mapping[str, object]]) -> None:
    """Raise an error on every rank if the ranks' descriptions of the job differ in any entry."""
    if ranks.size == 1:
        return
    first, *others = ranks.run_and_gather(describe_job)
    if differing := [name for name in first if any(other.get(name) != first[name] for other in others)]:
        message = f"The hosts differ in {', '.join(differing)}. Give them all the same settings, model and data."
        ranks.raise_on_all(AapoError(message))


def check_folder_is_shared(folder: Path, ranks: Ranks) -> None:
    """Raise an error on every rank unless all can see a file that the first rank writes in this folder.

    Another host may have a folder of its own under the same path.
    """
    if ranks.size == 1:
        return

    def write_marker() -> str:
        name = f"{uuid.uuid4().hex}{PARTIAL_SUFFIX}"
        (folder / name).touch()
        return name

    def wait_for_marker() -> None:
        deadline = time.monotonic() + _FILE_TIMEOUT_SECONDS
        while not marker.exists():
            if time.monotonic() > deadline:
                raise AapoError(
                    f"{folder.absolute()} on the host of rank {ranks.rank} is not the folder that the first rank "
                    "writes to. Put output_dir on a file system that all hosts share."
                )
            time.sleep(0.2)

    marker = folder / ranks.run_on_first(write_marker)
    try:
        ranks.run_and_gather(wait_for_marker)
    finally:
        if ranks.is_first:
            marker.unlink(missing_ok=True)
