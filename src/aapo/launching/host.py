"""Running one host's part of a job on a cluster."""

import json
import time
from collections.abc import Callable

from aapo.distributed.launch import start_ranks, wait_for_ranks
from aapo.distributed.network import free_port
from aapo.launching.job import Job, Outcome
from aapo.launching.samplers import process_environment, running_samplers
from aapo.runs.launch_folder import LaunchFolder
from aapo.utils.storage import write_atomically

_POLL_SECONDS = 0.1
_SIGNAL_EXIT_CODES = range(129, 160)


def run_host(
    job: Job, index: int, attempt: int, address: str, is_preempted: Callable[[], bool] = lambda: False
) -> None:
    """Run the samplers and trainers of host `index`, and return when the trainers of all hosts have ended.

    `address` is this host's own IP address. A failure of the trainers is not raised: their outcome is written to the
    launch folder. They are asked to save and stop if `is_preempted` returns true or the stop file appears.
    """
    folder, host = LaunchFolder(job.output_dir, attempt), job.hosts[index]
    with running_samplers(job, host, folder, address):
        if host.trainers:
            outcome: Outcome = "failed"
            try:
                outcome = _run_trainers(job, index, folder, address, lambda: is_preempted() or folder.stop.exists())
            finally:
                write_atomically(folder.outcome(index), outcome)
        while None in job.read_outcomes(folder):
            time.sleep(_POLL_SECONDS)


def _run_trainers(job: Job, index: int, folder: LaunchFolder, address: str, should_stop: Callable[[], bool]) -> Outcome:
    """Start this host's trainer ranks with their output in its logs, wait for them, and return how they ended.

    `index` and `address` are this host's own. Host 0 first writes the address at which the ranks meet to the launch
    folder, and the other hosts wait for it.
    """
    if index == 0:
        write_atomically(folder.master, json.dumps([address, free_port(address)]))
    while not folder.master.exists():
        if should_stop() or any(job.read_outcomes(folder)):
            return "interrupted"
        time.sleep(_POLL_SECONDS)
    master = json.loads(folder.master.read_bytes())
    environment = process_environment(job.hosts[index], folder)
    with (folder.logs / f"host-{index}.out").open("ab") as out, (folder.logs / f"host-{index}.err").open("ab") as err:
        ranks = start_ranks(
            ["train", str(folder.recipe)],
            job.num_processes,
            (index, job.num_nodes),
            master,
            environment,
            cwd=job.working_dir,
            stdout=out,
            stderr=err,
        )
    codes = wait_for_ranks(
        ranks, should_stop, lambda: any(one not in (None, "finished") for one in job.read_outcomes(folder))
    )
    if any(code and (code < 0 or code in _SIGNAL_EXIT_CODES) for code in codes):
        return "interrupted"
    return "finished" if set(codes) == {0} else "failed"
