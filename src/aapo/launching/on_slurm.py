"""Running a job on Slurm through submitit, with one task on each node."""

import os
import shutil
import signal
import subprocess
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from aapo.distributed.network import LOOPBACK, own_address_towards
from aapo.distributed.stopping import StopRequests, StopSignal
from aapo.errors import AapoError
from aapo.launching.host import run_host
from aapo.launching.job import Job, ask_to_stop, raise_unless_finished
from aapo.launching.logs import LogFollower, last_lines
from aapo.runs.launch_folder import LaunchFolder
from aapo.utils.console import notice
from aapo.utils.storage import write_atomically

_POLL_SECONDS, _SECONDS_BETWEEN_QUERIES = 0.2, 10
_DEFAULT_MINUTES = 240
_SECONDS_TO_SAVE = 300  # Slurm warns the job this long before its time limit.
_CPUS_PER_PROCESS_ON_GPUS = 4
_ACTIVE_STATES = ("PENDING", "CONFIGURING", "RUNNING", "COMPLETING", "SUSPENDED", "REQUEUE", "SIGNALING", "UNKNOWN")


def find_active_job(folder: LaunchFolder) -> str | None:
    """Return the id of the folder's Slurm job if it may be queued or running, or else delete the id and return None.

    Raise if an id is stored and this machine has no squeue to check it with.
    """
    job_id = folder.slurm_job.read_text() if folder.slurm_job.exists() else None
    if job_id and not shutil.which("squeue"):
        raise AapoError(f"Slurm job {job_id} may be training this run. If it has ended, delete {folder.slurm_job}.")
    if job_id and _state_of(job_id).startswith(_ACTIVE_STATES):
        return job_id
    folder.slurm_job.unlink(missing_ok=True)
    return None


def submit(job: Job, folder: LaunchFolder, options: Mapping[str, Any], device: str) -> str:
    """Submit the job to Slurm, store its id in the launch folder, and return the id.

    `options` go to submitit. The job asks for GPUs if `device` is "cuda", or is "auto" and the partition has any.
    """
    try:
        import submitit
    except ImportError:
        raise AapoError("The launcher slurm needs submitit. Install it with: pip install 'aapo[slurm]'") from None
    if not shutil.which("sbatch"):
        raise AapoError("There is no sbatch here. Run this on a login node of the cluster, or change launcher.")
    job = replace(job, uses_gpus=device == "cuda" or (device == "auto" and _has_gpus(options.get("partition"))))
    executor = submitit.SlurmExecutor(folder.logs / "slurm", max_num_timeout=1_000_000)
    try:
        executor.update_parameters(**_parameters(job, options))
        job_id = executor.submit(_Task(job)).job_id
    except (ValueError, TypeError, submitit.core.utils.FailedJobError) as error:
        cause = " ".join(str(error).split())
        raise AapoError(f"The Slurm job was not accepted ({cause:.400}). Check slurm_options.") from None
    write_atomically(folder.slurm_job, job_id)
    notice(f"Submitted Slurm job {job_id}. If this terminal is closed, it goes on, and the same command follows it.")
    return job_id


def follow(job_id: str, folder: LaunchFolder, logs: LogFollower) -> None:
    """Show the job's output until it leaves Slurm's queue, and raise unless the run has finished.

    A stop signal asks the job to save and end, or cancels it if it is still pending, and is raised afterwards. SIGHUP
    or a second signal is raised at once, without waiting for the job.
    """
    requests, stop, next_query = StopRequests(), None, 0.0
    with requests.catch_signals():
        while True:
            if time.monotonic() >= next_query:
                state = _state_of(job_id)
                if not state.startswith(_ACTIVE_STATES):
                    break
                if stop and state == "PENDING":
                    subprocess.run(["scancel", job_id], check=False)
                next_query = time.monotonic() + _SECONDS_BETWEEN_QUERIES
            try:
                with requests.safe_to_stop():
                    time.sleep(_POLL_SECONDS)
            except StopSignal as received:
                if stop or received.number == signal.SIGHUP:
                    raise
                stop, next_query = received, 0.0
                ask_to_stop(folder, requests)
            if stop or folder.result.exists():
                next_query = min(next_query, time.monotonic() + 1)
            logs.show_new_text()
    logs.show_new_text()
    folder.slurm_job.unlink(missing_ok=True)
    if stop:
        raise stop
    if not folder.result.exists():
        log = folder.logs / "slurm" / f"{job_id}_0_log.err"
        raise AapoError(f"Slurm job {job_id} was cancelled or could not run. Its log, {log}, ends:\n{last_lines(log)}")
    raise_unless_finished(folder.result.read_text(), folder)


@dataclass(frozen=True)
class _Task:
    """What submitit runs on each node."""

    job: Job

    def __call__(self) -> None:
        """Run this node's part of the job. The first node then requeues an interrupted job, or writes the result."""
        import submitit

        slurm, job = submitit.JobEnvironment(), self.job
        attempt = int(os.environ.get("SLURM_RESTART_COUNT", "0"))
        address = own_address_towards(slurm.hostnames[slurm.node - 1]) if len(job.hosts) > 1 else LOOPBACK
        received: list[int] = []
        signal.signal(signal.SIGTERM, lambda number, _: received.append(number))
        requeue = signal.signal(signal.SIGUSR2, lambda number, _: received.append(number))
        run_host(job, slurm.global_rank, attempt, address, is_preempted=lambda: bool(received))
        if slurm.global_rank > 0:
            return
        folder = LaunchFolder(job.output_dir, attempt)
        outcome = job.outcome(folder)
        # A job that is no longer running was cancelled, or Slurm is requeueing it already.
        if outcome == "interrupted" and _state_of(slurm.job_id) != "RUNNING":
            return
        if outcome == "interrupted" and job.count_restart_if_allowed(folder):
            signal.signal(signal.SIGUSR2, requeue)
            signal.raise_signal(signal.SIGUSR2)  # submitit requeues the job, and exits.
        write_atomically(folder.result, outcome)

    def checkpoint(self) -> Any:
        """Tell submitit to requeue the same task. The run's own checkpoint has been written by now."""
        import submitit

        return submitit.helpers.DelayedSubmission(self)


def _parameters(job: Job, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return submitit's parameters. All nodes of a Slurm job are alike, so each gets what the largest host needs."""
    processes = max(host.processes for host in job.hosts)
    minutes = options.get("time", _DEFAULT_MINUTES)
    parameters: dict[str, Any] = {
        "job_name": f"aapo-{Path(job.output_dir).name}",
        "time": minutes,
        "signal_delay_s": min(_SECONDS_TO_SAVE, minutes * 60 // 4),
        "cpus_per_task": processes * (_CPUS_PER_PROCESS_ON_GPUS if job.uses_gpus else 1),
    }
    if job.uses_gpus and "gres" not in options:
        parameters["gpus_per_node"] = max(host.gpus for host in job.hosts)
    parameters |= {**options, "nodes": len(job.hosts), "ntasks_per_node": 1}
    parameters["additional_parameters"] = {"requeue": True, **options.get("additional_parameters", {})}
    cpus = f"--cpus-per-task={parameters['cpus_per_task']}"  # From Slurm 22.05 on, srun does not inherit this.
    parameters["srun_args"] = [cpus, "--kill-on-bad-exit", *options.get("srun_args", [])]
    return parameters


def _has_gpus(partition: object) -> bool:
    """Return whether sinfo lists a GPU in this partition, or in any partition if none is given."""
    command = ["sinfo", "--noheader", "--format=%G", *([f"--partition={partition}"] if partition else [])]
    return "gpu" in subprocess.run(command, capture_output=True, text=True, check=False).stdout


def _state_of(job_id: str) -> str:
    """Return the job's state, which is empty once Slurm has forgotten it, and UNKNOWN if Slurm does not answer."""
    command = ["squeue", "--noheader", "--format=%T", f"--jobs={job_id}"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    return "UNKNOWN" if result.returncode and "Invalid job id" not in result.stderr else result.stdout.strip()
