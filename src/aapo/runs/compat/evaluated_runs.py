"""Evaluations of a run that began before `aapo eval RUN` took the run's prompt, rewards and tools."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from aapo.errors import AapoError
from aapo.runs.compat.evaluations import PREDATES_RUN_SETTINGS
from aapo.runs.evaluations import EvalFolder
from aapo.utils.console import notice


def scores_plain_model(folder: EvalFolder, benchmarks: Collection[str] = ()) -> bool:
    """Return whether the folder's evaluation is from a release that ignored a run's prompt, rewards and tools.

    It must also have samples, and have recorded all of `benchmarks`. A damaged folder gives False.
    """
    with suppress(AapoError):  # A damaged folder is reported only if the evaluation turns out to need it.
        is_earlier = folder.read_record_to_resume().get(PREDATES_RUN_SETTINGS, False)
        return is_earlier and folder.read_fingerprints("problems").keys() >= set(benchmarks)
    return False


def announce_ignored_run(folder: Path) -> None:
    """Tell the user that this evaluation, begun by an earlier release, ignores the run's prompt, rewards and tools."""
    notice(
        f"{folder} was begun by an earlier release, so it goes on without the run's prompt, rewards and tools. "
        "A new output_dir gets them."
    )
