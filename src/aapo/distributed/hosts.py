"""Checking, before any work, that the ranks of all hosts are in one and the same run."""

import time
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path

from aapo.distributed.ranks import Ranks
from aapo.errors import AapoError
from aapo.utils.storage import PARTIAL

_VISIBLE_SECONDS = 10  # a network file system takes a moment to show a new file


def check_same_job(ranks: Ranks, job: Callable[[], Mapping[str, object]]) -> None:
    if ranks.size == 1:
        return
    first, *others = ranks.gather(job)
    differing = [name for name in first if any(other.get(name) != first[name] for other in others)]
    ranks.fail_together(
        AapoError(f"The hosts differ in {', '.join(differing)}. Give them all the same settings, model and data.")
        if differing
        else None
    )


def check_shared(folder: Path, ranks: Ranks) -> None:
    """By a file that the first rank writes: another host may have a folder of its own under the same name."""
    if ranks.size == 1:
        return

    def leave_sign() -> str:
        name = f"{uuid.uuid4().hex}{PARTIAL}"
        (folder / name).touch()
        return name

    def find_sign() -> None:
        deadline = time.monotonic() + _VISIBLE_SECONDS
        while not sign.exists():
            if time.monotonic() > deadline:
                raise AapoError(
                    f"{folder.absolute()} on the host of rank {ranks.rank} is not the folder that the first rank "
                    "writes to. Put output_dir on a file system that all hosts share."
                )
            time.sleep(0.2)

    sign = folder / ranks.on_first(leave_sign)
    try:
        ranks.gather(find_sign)
    finally:
        if ranks.is_first:
            sign.unlink(missing_ok=True)
