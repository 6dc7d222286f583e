"""Real training processes that start quickly, because they are forked from a server that has done the imports."""

import gc
import multiprocessing
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import aapo

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    ["aapo.training.run", "aapo.policy.sharded", "transformers.models.llama.modeling_llama", "peft"]
)


def _train(settings, environment, log):
    """Train as one rank, with stderr appended to the log, and exit as the `aapo` command would."""
    import torch

    gc.freeze()  # A collection would otherwise copy all the memory that this process shares with the server.
    os.environ.update(environment)
    torch.set_num_threads(1)
    sys.stderr = open(log, "a", buffering=1)  # noqa: SIM115
    try:
        aapo.train(**settings)
    except aapo.AapoError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(143)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def start(settings, ranks=1, last=None, **environment):
    """Start a training process for each rank, and return them. `last` holds settings that only the last rank has."""
    shared = {
        "WORLD_SIZE": str(ranks),
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(free_port()),
        "GLOO_SOCKET_IFNAME": "lo",
    }
    shared |= {"AAPO_CACHE": os.environ["AAPO_CACHE"], **environment}
    log = f"{settings['output_dir']}.log"
    rank_settings = [settings] * (ranks - 1) + [{**settings, **(last or {})}]
    processes = [
        _CONTEXT.Process(target=_train, args=(rank_settings[rank], {**shared, "RANK": str(rank)}, log))
        for rank in range(ranks)
    ]
    for process in processes:
        process.start()
    return processes


def finish(processes, timeout=60):
    """Wait for the processes, and return their exit codes. One that outlasts the timeout is killed, and gives None."""
    for process in processes:
        process.join(timeout)
    codes = [process.exitcode for process in processes]
    for process in processes:
        process.kill()
    return codes


@contextmanager
def serving(*command):
    """Run a server's command with a free port as its last argument, and yield the port once it is open."""
    port = free_port()
    with subprocess.Popen([*map(str, command), str(port)]) as server:
        try:
            while not _is_open(port):
                assert server.poll() is None, "the server has ended"
                time.sleep(0.05)
            yield port
        finally:
            server.kill()


def _is_open(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
