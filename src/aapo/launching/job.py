"""Which processes of a job run on which host."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from filelock import FileLock, Timeout

from aapo.distributed.stopping import StopRequests
from aapo.errors import AapoError
from aapo.runs.folder import FORMAT_VERSION, MARKER, RunFolder
from aapo.runs.launch_folder import LaunchFolder
from aapo.utils.console import notice
from aapo.utils.storage import lock_output_folder, write_atomically

# The trainers are interrupted if a signal ends them, as in a pre-emption. Only then is the job started again.
Outcome = Literal["finished", "failed", "interrupted"]


@dataclass(frozen=True)
class Host:
    """One host's part of a job: its number of trainers, the indices of its samplers, and the GPUs that they need."""

    trainers: int
    samplers: range
    gpus: int

    @property
    def processes(self) -> int:
        """The number of trainers and samplers on this host."""
        return self.trainers + len(self.samplers)


@dataclass(frozen=True)
class Job:
    """The settings that say how many trainers and samplers a run has, and how they are spread over hosts."""

    output_dir: str  # This is absolute.
    working_dir: str
    num_processes: int
    num_nodes: int
    num_sampler_nodes: int
    num_samplers: int
    devices_per_sampler: int
    max_restarts: int
    uses_gpus: bool

    @property
    def hosts(self) -> list[Host]:
        """What each host runs. Those with trainers come first, and are followed by any that run only samplers."""
        total = self.num_nodes + self.num_sampler_nodes
        first_with_samplers = self.num_nodes if self.num_sampler_nodes else 0
        hosts = []
        for index in range(total):
            trainers = self.num_processes if index < self.num_nodes else 0
            place, stride = index - first_with_samplers, total - first_with_samplers
            samplers = range(place, self.num_samplers, stride) if place >= 0 else range(0)
            gpus = trainers + len(samplers) * self.devices_per_sampler
            hosts.append(Host(trainers, samplers, gpus if self.uses_gpus else 0))
        return hosts

    def read_outcomes(self, folder: LaunchFolder) -> list[str | None]:
        """Return how the trainers of each host have ended, or None for those that are still running."""
        paths = map(folder.outcome, range(self.num_nodes))
        return [path.read_text() if path.exists() else None for path in paths]

    def outcome(self, folder: LaunchFolder) -> Outcome:
        """Return how the attempt ended as a whole.

        It is "interrupted" if any host was interrupted or has written no outcome, since that makes the others fail.
        """
        outcomes = set(self.read_outcomes(folder))
        if outcomes & {"interrupted", None}:
            return "interrupted"
        return "failed" if "failed" in outcomes else "finished"

    def count_restart_if_allowed(self, folder: LaunchFolder) -> bool:
        """Count one more restart in the launch folder, and return whether the caller may restart the job.

        It may not if the job was asked to stop, or has used up `max_restarts` since its newest checkpoint.
        """
        newest = max((path.name for path in RunFolder(self.output_dir).checkpoints.glob("step-*[0-9]")), default="")
        checkpoint, count = json.loads(folder.restarts.read_bytes()) if folder.restarts.exists() else (None, 0)
        count = count + 1 if checkpoint == newest else 1
        write_atomically(folder.restarts, json.dumps([newest, count]))
        return count <= self.max_restarts and not folder.stop.exists()


@contextmanager
def claiming_folder(output_dir: str) -> Iterator[LaunchFolder]:
    """Yield the run's launch folder, which is made if need be and stays locked for the length of the block.

    Raise if `output_dir` cannot be a run's folder, or if another command holds the lock.
    """
    run, folder = RunFolder(output_dir), LaunchFolder(output_dir, attempt=0)
    if not folder.logs.exists():
        with lock_output_folder(run.path, MARKER, FORMAT_VERSION):
            folder.logs.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder.path / ".lock").acquire(timeout=0)
    except Timeout:
        raise AapoError(f"Another process is writing to {run.path}. Stop it, or change output_dir.") from None
    with lock:
        yield folder


def begin_job(folder: LaunchFolder, recipe_text: str) -> None:
    """Delete the launch state of any earlier job, and write the recipe that this job's processes read.

    Raise if a trainer is still running in the run's folder.
    """
    with lock_output_folder(folder.path.parent, MARKER, FORMAT_VERSION):  # This raises if a trainer is running.
        shutil.rmtree(folder.state, ignore_errors=True)
        folder.state.mkdir(mode=0o700)  # It holds the samplers' keys.
        write_atomically(folder.recipe, recipe_text)


def ask_to_stop(folder: LaunchFolder, requests: StopRequests) -> None:
    """Create the stop file, which makes the trainers save and end, tell the user, and clear the pending signal."""
    folder.stop.touch()
    requests.forget_signal()
    notice("\nThe job is asked to save and end. Press Ctrl-C again to leave without waiting for that.")


def raise_unless_finished(outcome: str, folder: LaunchFolder) -> None:
    """Raise `AapoError` unless the outcome is "finished". For an interrupted job, it points to the folder's logs."""
    if outcome == "interrupted":
        raise AapoError(
            f"The job was interrupted, and is not restarted. See {folder.logs}. The same command resumes it."
        )
    if outcome != "finished":
        raise AapoError("The run stopped, for the reason above.")
