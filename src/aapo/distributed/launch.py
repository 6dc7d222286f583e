"""`num_processes`: starting the ranks of one host."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Sequence

from aapo.distributed.stopping import Stopped, StopRequests
from aapo.errors import AapoError
from aapo.utils.cores import usable_cores

_GRACE_SECONDS = 30
_LAUNCHER = "AAPO_LAUNCHER"


def launch(arguments: Sequence[str], count: int) -> None:
    """Run `aapo` with these arguments on each of `count` ranks.

    Unlike torchrun, this lets a stopped run take the time it needs to save, and prints no traceback.
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {
        "OMP_NUM_THREADS": str(max(1, usable_cores() // count)),
        **({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}),
        **os.environ,
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        _LAUNCHER: str(os.getpid()),
        **dict.fromkeys(["WORLD_SIZE", "LOCAL_WORLD_SIZE"], str(count)),
    }
    stops = StopRequests()
    command = [sys.executable, "-P", "-m", "aapo", *arguments]
    with stops.listening():
        ranks = [
            subprocess.Popen(command, env={**shared, "RANK": str(rank), "LOCAL_RANK": str(rank)})
            for rank in range(count)
        ]
        try:
            with stops.safe_to_stop():
                killed = _watch(ranks)
        except Stopped as stop:
            for process in ranks:
                process.send_signal(stop.number)
            _watch(ranks)
            raise
    for rank, process in enumerate(ranks):
        if process.returncode < 0 and process not in killed:
            raise AapoError(
                f"Rank {rank} was ended by {signal.Signals(-process.returncode).name}, which often means that "
                "the host ran out of memory. The same command resumes from the last checkpoint."
            )
    if any(process.returncode for process in ranks):
        raise AapoError("The run stopped, for the reason above.")


def _watch(ranks: list[subprocess.Popen[bytes]]) -> list[subprocess.Popen[bytes]]:
    """Wait for them all. Returns those that had to be killed, because they were left waiting for one that failed."""
    deadline = None
    killed: list[subprocess.Popen[bytes]] = []
    while None in (codes := [process.poll() for process in ranks]):
        if any(codes):
            deadline = deadline or time.monotonic() + _GRACE_SECONDS
            if time.monotonic() > deadline and not killed:
                killed = [process for process in ranks if process.returncode is None]
                for process in killed:
                    process.kill()
        time.sleep(0.1)
    return killed


def follow_launcher() -> None:
    """In a rank: save and stop if the launcher is killed, instead of holding the run folder for days."""

    def watch(launcher: int) -> None:
        while os.getppid() == launcher:
            time.sleep(1)
        os.kill(os.getpid(), signal.SIGTERM)

    if _LAUNCHER in os.environ:
        threading.Thread(target=watch, args=[int(os.environ[_LAUNCHER])], daemon=True).start()
