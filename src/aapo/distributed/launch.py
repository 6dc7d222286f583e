"""Starting the ranks of one host, for the setting `num_processes`."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from aapo.distributed.network import LOOPBACK, free_port
from aapo.distributed.stopping import StopRequests, StopSignal
from aapo.errors import AapoError
from aapo.utils.cores import usable_cores

_GRACE_SECONDS = 30  # After one rank fails, the others have this long to exit by themselves.
_LAUNCHER_PID_VARIABLE = "AAPO_LAUNCHER"


def launch_ranks(arguments: Sequence[str], count: int) -> None:
    """Run `aapo` with these arguments on each of `count` ranks, wait for them, and raise an error if any fails.

    A stop signal is passed on to the ranks, and `StopSignal` is raised once they have ended. Unlike torchrun, this lets
    a stopped run take the time it needs to save, and prints no traceback.
    """
    environment = environment_sharing_cores(count)
    stop_requests = StopRequests()
    with stop_requests.catch_signals():
        processes = start_ranks(arguments, count, (0, 1), (LOOPBACK, free_port()), environment)
        try:
            with stop_requests.safe_to_stop():
                exit_codes = wait_for_ranks(processes)
        except StopSignal as stop:
            for process in processes:
                process.send_signal(stop.number)
            wait_for_ranks(processes)
            raise
    for rank, code in enumerate(exit_codes):
        if code and code < 0:
            raise AapoError(
                f"Rank {rank} was ended by {signal.Signals(-code).name}, which often means that "
                "the host ran out of memory. The same command resumes from the last checkpoint."
            )
    if any(exit_codes):
        raise AapoError("The run stopped, for the reason above.")


def environment_sharing_cores(processes: int) -> dict[str, str]:
    """Return a copy of the environment in which OMP_NUM_THREADS, if unset, divides the cores among `processes`."""
    return {"OMP_NUM_THREADS": str(max(1, usable_cores() // processes)), **os.environ}


def start_ranks(
    arguments: Sequence[str],
    count: int,
    host: tuple[int, int],
    master: tuple[str, int],
    environment: Mapping[str, str],
    **options: Any,
) -> list[subprocess.Popen[bytes]]:
    """Start `count` processes of `aapo` on this host with the variables that torchrun would set, and do not wait.

    `host` is this host's index and the number of hosts. `master` is the address and the port at which the ranks meet,
    and `options` go to Popen.
    """
    (index, hosts), (address, port) = host, master
    shared = {
        **({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" and address == LOOPBACK else {}),
        **environment,
        "MASTER_ADDR": address,
        "MASTER_PORT": str(port),
        _LAUNCHER_PID_VARIABLE: str(os.getpid()),
        "WORLD_SIZE": str(count * hosts),
        "LOCAL_WORLD_SIZE": str(count),
    }
    command = [sys.executable, "-P", "-m", "aapo", *arguments]
    return [
        subprocess.Popen(command, env={**shared, "RANK": str(index * count + rank), "LOCAL_RANK": str(rank)}, **options)
        for rank in range(count)
    ]


def is_launched() -> bool:
    """Return whether this process is a rank that aapo started, and not one that the user or torchrun started."""
    return _LAUNCHER_PID_VARIABLE in os.environ


def wait_for_ranks(
    ranks: list[subprocess.Popen[bytes]],
    should_stop: Callable[[], bool] = lambda: False,
    has_other_host_failed: Callable[[], bool] = lambda: False,
) -> list[int | None]:
    """Wait for the ranks to end, and return their exit codes. Send them SIGTERM once `should_stop` returns true.

    If a rank or another host fails, any rank that outlives a grace period is killed, and has None as its code.
    """
    has_asked, deadline = False, None
    while None in (exit_codes := [rank.poll() for rank in ranks]):
        if should_stop() and not has_asked:
            has_asked = True
            for rank in ranks:
                rank.send_signal(signal.SIGTERM)
        if any(exit_codes) or has_other_host_failed():
            deadline = deadline or time.monotonic() + _GRACE_SECONDS
            if time.monotonic() > deadline:
                for rank in ranks:
                    rank.kill()
                    rank.wait()
                break
        time.sleep(0.1)
    return exit_codes


def stop_when_launcher_dies() -> None:
    """Start a thread that sends this rank SIGTERM if the aapo process that started it dies.

    The rank then saves and stops, so that it does not hold the run's folder for days. Nothing is done unless aapo
    started this process.
    """

    def watch(launcher_pid: int) -> None:
        while os.getppid() == launcher_pid:
            time.sleep(1)
        os.kill(os.getpid(), signal.SIGTERM)

    if is_launched():
        threading.Thread(target=watch, args=[int(os.environ[_LAUNCHER_PID_VARIABLE])], daemon=True).start()
