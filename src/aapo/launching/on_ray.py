"""Running a job on Ray, with one task for each host."""

import logging
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from typing import Any

from aapo.distributed.network import LOOPBACK
from aapo.distributed.stopping import StopRequests, StopSignal
from aapo.errors import AapoError, summarise_error
from aapo.launching.host import run_host
from aapo.launching.job import Job, Outcome, ask_to_stop, raise_unless_finished
from aapo.launching.logs import LogFollower
from aapo.runs.folder import RunFolder
from aapo.runs.launch_folder import LaunchFolder
from aapo.utils.console import notice, pluralise
from aapo.utils.environment import temporary_environment
from aapo.utils.storage import wait_until_unlocked, write_atomically

_POLL_SECONDS = 0.2
# A running cluster's workers do not have this shell's variables, so these are passed on. They are not stored.
_PASSED_PREFIXES = ("AAPO_", "HF_", "WANDB_", "TRACKIO_", "VLLM_", "NCCL_", "GLOO_", "OMP_", "PYTHONPATH")


def run_on_ray(job: Job, folder: LaunchFolder, ray_address: str | None, device: str) -> None:
    """Run the job on Ray and show its output until it ends, and raise unless it finishes.

    A job whose trainers are interrupted is started again from its last checkpoint, within `max_restarts`. `device` is
    the setting of that name, where "auto" means GPUs if the cluster has any now.
    """
    requests, logs = StopRequests(), LogFollower(folder, job.num_nodes)
    address = ray_address or os.environ.get("RAY_ADDRESS") or "local"
    with _connected(address, requests) as ray, requests.catch_signals():
        gpus = int(ray.cluster_resources().get("GPU", 0))
        job = replace(job, uses_gpus=device == "cuda" or (device == "auto" and gpus > 0))
        if device == "auto" and not gpus and address != "local":
            notice("The Ray cluster has no GPU now, so the job runs on CPUs. To wait for GPUs, set device to cuda.")
        if (needed := sum(host.gpus for host in job.hosts)) > gpus:
            shortage = f"The job needs {pluralise(needed, 'GPU')}, and the Ray cluster has {gpus}."
            if address == "local":
                raise AapoError(f"{shortage} Lower num_processes or num_samplers, or set ray_address.")
            notice(f"{shortage} It waits for more.")
        for attempt in count():
            outcome = _run_attempt(ray, job, LaunchFolder(job.output_dir, attempt), requests, logs)
            if outcome != "interrupted" or not job.count_restart_if_allowed(folder):
                break
            notice("\nThe trainers were interrupted, so the job starts again from its last checkpoint.")
            wait_until_unlocked(RunFolder(job.output_dir).path)  # A rank that lost its host's task may still be saving.
    raise_unless_finished(outcome, folder)


def _run_attempt(ray: Any, job: Job, folder: LaunchFolder, requests: StopRequests, logs: LogFollower) -> Outcome:
    """Start a Ray task for each host, show the trainers' output until all tasks have ended, and return the outcome.

    A stop signal asks the job to save and end, and is raised afterwards. A second one is raised at once.
    """
    environment = {name: value for name, value in os.environ.items() if name.startswith(_PASSED_PREFIXES)}
    tasks = {}
    for index, host in enumerate(job.hosts):
        # Ray moves a host that has only samplers to another node if its own dies.
        options = {"num_gpus": host.gpus, "max_retries": 0 if host.trainers else -1, "scheduling_strategy": "SPREAD"}
        task = ray.remote(num_cpus=0, max_calls=1, **options)(_run_task)
        tasks[task.remote(job, index, folder.attempt, environment)] = index
    stop: StopSignal | None = None
    while tasks:
        try:
            with requests.safe_to_stop():
                time.sleep(_POLL_SECONDS)
        except StopSignal as signal:
            if stop:
                raise
            stop = signal
            ask_to_stop(folder, requests)
        for task in ray.wait(list(tasks), num_returns=len(tasks), timeout=0)[0]:
            _record_end(ray, task, tasks.pop(task), job, folder)
        has_trainers_ended = None not in job.read_outcomes(folder)
        if has_trainers_ended or stop:
            _cancel_unstarted(ray, tasks, job, folder)
        logs.show_new_text()
    if stop:
        raise stop
    return job.outcome(folder)


def _record_end(ray: Any, task: Any, index: int, job: Job, folder: LaunchFolder) -> None:
    """If the ended task of host `index` failed or was lost, write its trainers' outcome, unless they have one.

    The other hosts then stop waiting. If the task itself raised the error, the user is told.
    """
    try:
        ray.get(task)
    except ray.exceptions.RayError as error:
        is_bug = isinstance(error, ray.exceptions.RayTaskError) and not isinstance(
            error, ray.exceptions.TaskCancelledError
        )
        if is_bug:
            notice(f"Host {index} failed ({summarise_error(error.cause)}). Each node needs aapo and {job.output_dir}.")
        if index < job.num_nodes and not folder.outcome(index).exists():
            write_atomically(folder.outcome(index), "failed" if is_bug else "interrupted")


def _cancel_unstarted(ray: Any, tasks: Mapping[Any, int], job: Job, folder: LaunchFolder) -> None:
    """Cancel every task except those whose trainers have started, which may still have to save a checkpoint."""
    for task, index in tasks.items():
        has_trainers_to_save = index < job.num_nodes and folder.started(index).exists()
        if not has_trainers_to_save:
            ray.cancel(task)


def _run_task(job: Job, index: int, attempt: int, environment: Mapping[str, str]) -> None:
    """Run host `index` inside a Ray worker, after setting these environment variables and marking it as started."""
    import ray

    os.environ.pop("OMP_NUM_THREADS", None)  # Ray sets it to 1.
    os.environ.update(environment)
    write_atomically(LaunchFolder(job.output_dir, attempt).started(index), "")
    run_host(job, index, attempt, ray.util.get_node_ip_address() if len(job.hosts) > 1 else LOOPBACK)


@contextmanager
def _connected(address: str, requests: StopRequests) -> Iterator[Any]:
    """Yield the module ray, connected to the cluster at `address`, and disconnect after the block.

    The address "local" starts a cluster on this machine. A connection that the caller already has is used and left
    open.
    """
    variables = {"RAY_USAGE_STATS_ENABLED": "0"}
    if address == "local":
        variables["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # On any system, this keeps Ray on loopback.
    with temporary_environment(variables):
        try:
            import ray
        except ImportError:
            raise AapoError("The launcher ray needs Ray. Install it with: pip install 'aapo[ray]'") from None
        if ray.is_initialized():
            yield ray
            return
        local_options = {"include_dashboard": False, "object_store_memory": 100 << 20} if address == "local" else {}
        try:
            try:
                # A signal during the start would leave some of Ray's processes behind, so it is held back.
                with requests.catch_signals():
                    ray.init(address, logging_level=logging.WARNING, **local_options)
            except (ConnectionError, ValueError) as error:
                cause = summarise_error(error)
                raise AapoError(f"Ray cannot be reached at {address} ({cause}). Check ray_address.") from None
            yield ray
        finally:
            ray.shutdown()
