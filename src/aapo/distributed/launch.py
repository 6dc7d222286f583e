"""Starting the ranks of one host, for the setting `num_processes`."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Sequence

from aapo.distributed.stopping import StopRequests, StopSignal
from aapo.errors import AapoError
from aapo.utils.cores import usable_cores

_GRACE_SECONDS = 30  # After one rank fails, the others have this long to exit by themselves.
_LAUNCHER_PID_VARIABLE = "AAPO_LAUNCHER"


def launch_ranks(arguments: Sequence[str], count: int) -> None:
    """Run `aapo` with these arguments on each of `count` ranks, wait for them, and raise an error if any fails.

    Unlike torchrun, this lets a stopped run take the time it needs to save, and prints no traceback.
    """
    environment = _shared_environment(count)
    command = [sys.executable, "-P", "-m", "aapo", *arguments]
    stop_requests = StopRequests()
    with stop_requests.catch_signals():
        processes = [
            subprocess.Popen(command, env={**environment, "RANK": str(rank), "LOCAL_RANK": str(rank)})
            for rank in range(count)
        ]
        try:
            with stop_requests.safe_to_stop():
                killed = _wait_for_all(processes)
        except StopSignal as stop:
            for process in processes:
                process.send_signal(stop.number)
            _wait_for_all(processes)
            raise
    for rank, process in enumerate(processes):
        if process.returncode < 0 and process not in killed:
            raise AapoError(
                f"Rank {rank} was ended by {signal.Signals(-process.returncode).name}, which often means that "
                "the host ran out of memory. The same command resumes from the last checkpoint."
            )
    if any(process.returncode for process in processes):
        raise AapoError("The run stopped, for the reason above.")


def _shared_environment(count: int) -> dict[str, str]:
    """Return the environment variables that all ranks get, with a free port for them to connect on."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    defaults = {"OMP_NUM_THREADS": str(max(1, usable_cores() // count))}
    if sys.platform == "linux":
        defaults["GLOO_SOCKET_IFNAME"] = "lo"
    return {
        **defaults,
        **os.environ,
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        _LAUNCHER_PID_VARIABLE: str(os.getpid()),
        "WORLD_SIZE": str(count),
        "LOCAL_WORLD_SIZE": str(count),
    }


def _wait_for_all(processes: list[subprocess.Popen[bytes]]) -> list[subprocess.Popen[bytes]]:
    """Wait until all processes have exited. Kill, and return, those that are left waiting for one that failed."""
    deadline = None
    killed: list[subprocess.Popen[bytes]] = []
    while None in (exit_codes := [process.poll() for process in processes]):
        if any(exit_codes):
            deadline = deadline or time.monotonic() + _GRACE_SECONDS
            if time.monotonic() > deadline and not killed:
                killed = [process for process in processes if process.returncode is None]
                for process in killed:
                    process.kill()
        time.sleep(0.1)
    return killed


def stop_when_launcher_dies() -> None:
    """Make a rank save and stop if its launcher dies, so that it does not hold the run's folder for days."""

    def watch(launcher_pid: int) -> None:
        while os.getppid() == launcher_pid:
            time.sleep(1)
        os.kill(os.getpid(), signal.SIGTERM)

    if _LAUNCHER_PID_VARIABLE in os.environ:
        threading.Thread(target=watch, args=[int(os.environ[_LAUNCHER_PID_VARIABLE])], daemon=True).start()
