"""Keeping one host's samplers running, and leaving no process of theirs behind."""

import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from aapo.distributed.launch import environment_sharing_cores
from aapo.errors import AapoError
from aapo.launching.job import Host, Job
from aapo.launching.logs import last_lines
from aapo.runs.folder import RunFolder
from aapo.runs.launch_folder import ATTEMPT_VARIABLE, LaunchFolder
from aapo.utils.storage import write_atomically

CANNOT_START = 2  # A sampler exits with this code if starting it again would not help.
_POLL_SECONDS = 0.1
# This script saves its input, a pipe from this process, as descriptor 3, and then becomes the command. A subshell that
# ignores Slurm's signals reads that pipe. It closes however this process ends, and the subshell then kills the group.
_TIED_TO_PARENT = 'exec 3<&0; (trap "" TERM USR2; read _ <&3; kill -KILL 0) & exec "$@" </dev/null 3<&-'


@contextmanager
def running_samplers(job: Job, host: Host, folder: LaunchFolder, address: str) -> Iterator[None]:
    """Run the host's sampler processes for the length of the block, restart any that dies, and kill them at the end.

    They listen on the IP address `address`, and get the GPUs after those of the host's trainers. The block begins
    without waiting for them to be ready.
    """
    if host.samplers and os.name != "posix":
        raise AapoError("Samplers can be started only on Linux and macOS. Use WSL, or set num_samplers to 0.")
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = (visible.split(",") if visible else list(map(str, range(host.gpus))))[host.trainers : host.gpus]
    stop, threads = threading.Event(), []
    for place, index in enumerate(host.samplers):
        environment = process_environment(host, folder)
        if job.uses_gpus:
            own_gpus = gpus[place * job.devices_per_sampler : (place + 1) * job.devices_per_sampler]
            environment["CUDA_VISIBLE_DEVICES"] = ",".join(own_gpus)
        arguments = job, folder, index, address, environment, stop
        threads.append(threading.Thread(target=_keep_running, args=arguments, daemon=True, name="aapo-sampler"))
        threads[-1].start()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join()


def process_environment(host: Host, folder: LaunchFolder) -> dict[str, str]:
    """Return a copy of the environment for a trainer or a sampler on this host, with the attempt's number added.

    Unless OMP_NUM_THREADS is set, it divides the cores among the host's processes.
    """
    return environment_sharing_cores(host.processes) | {ATTEMPT_VARIABLE: str(folder.attempt)}


def _keep_running(
    job: Job, folder: LaunchFolder, index: int, address: str, environment: Mapping[str, str], stop: threading.Event
) -> None:
    """Run sampler `index`, listening on the IP address `address`, until `stop` is set. Restart it whenever it dies.

    If it cannot start, or dies more than `max_restarts` times within one step, give up and write the reason to its
    address file, where the trainer reads it.
    """
    command = [sys.executable, "-P", "-m", "aapo.launching.sampler_process", str(folder.recipe), str(index), address]
    log, metrics = folder.logs / f"sampler-{index}.log", RunFolder(job.output_dir).metrics
    deaths, logged_bytes = 0, -1
    while True:
        with _process_group(command, environment, job.working_dir, log) as process:
            while process.poll() is None and not stop.wait(_POLL_SECONDS):
                pass
        folder.sampler_address(index).unlink(missing_ok=True)
        if stop.is_set():
            return
        # The metrics grow with each step, so a new size means that the run has made progress since the last death.
        before, logged_bytes = logged_bytes, metrics.stat().st_size if metrics.exists() else 0
        deaths = deaths + 1 if logged_bytes == before else 1
        if deaths > job.max_restarts or process.returncode == CANNOT_START:
            ending = last_lines(log, 1) if process.returncode == CANNOT_START else last_lines(log)
            failure = f"Sampler {index} cannot be kept running. Its log, {log}, ends:\n{ending}"
            write_atomically(folder.sampler_address(index), json.dumps({"failure": failure}))
            return


@contextmanager
def _process_group(
    command: Sequence[str], environment: Mapping[str, str], working_dir: str, log: Path
) -> Iterator[subprocess.Popen[bytes]]:
    """Start a command with its output appended to `log`, and after the block kill it with all that it has started."""
    with (
        log.open("ab") as output,
        subprocess.Popen(
            ["sh", "-c", _TIED_TO_PARENT, "sh", *command],
            env=environment,
            cwd=working_dir,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            start_new_session=True,
        ) as process,
    ):
        try:
            yield process
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
