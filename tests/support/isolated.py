"""Runs each job in a process of its own, so that one which fails, hangs or crashes does not stop the others.

This needs no test tools, because it runs on whatever Python a GPU machine has.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

_REQUIRED_PACKAGES = ["transformers", "accelerate", "peft", "pydantic", "psutil", "scipy", "tabulate", "xxhash"]
_MIN_VERSIONS = {"torch": "2.11", "transformers": "5.17"}
_OFFLINE = {"HF_HUB_OFFLINE": "1", "HF_DATASETS_OFFLINE": "1", "VLLM_HOST_IP": "127.0.0.1", "PYTHONUNBUFFERED": "1"}


class Skipped(Exception):
    """The job cannot run on this machine."""


@dataclass(frozen=True)
class Setup:
    """The argument that a job's function is called with."""

    is_small: bool  # If so, the job uses tiny models on the CPU.
    models: Path  # All jobs share this folder.
    scratch: Path  # This folder is the job's own, and is removed after it.

    @property
    def device(self) -> str:
        return "cpu" if self.is_small else "cuda"


@dataclass(frozen=True)
class Job:
    function: Callable[[Setup], Any]  # It must return something that JSON can hold.
    gb: float = 0  # This is its GPU memory. Jobs run side by side while their total fits on the card.
    requires: str | None = None  # The job is skipped if this package is not installed.


@dataclass
class Result:
    status: str  # This is passed, failed, crashed, timed out, skipped or not reached.
    value: Any = ""  # This is what the job returned, or what went wrong.
    seconds: float = 0

    @property
    def is_bad(self) -> bool:
        return self.status not in ("passed", "skipped")


def run_jobs(jobs: dict[str, Job], target: str, *, side_by_side: bool) -> tuple[dict[str, Result], argparse.Namespace]:
    """Parse the command line, run the jobs that it names, and return their results and the parsed options.

    Each job's process runs the calling script again, with `--inside`. There, this runs that one job and exits.
    """
    parser = argparse.ArgumentParser(prog=f"make {target}")
    parser.add_argument("only", nargs="*", help=f"any of: {', '.join(jobs)}")
    parser.add_argument("--small", action="store_true", help="use tiny models on the CPU")
    parser.add_argument("--minutes", type=float, default=12, help="stop what still runs after this long")
    parser.add_argument("--logs", type=Path, default=Path("runs", target), help="folder for each job's output")
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.only) - jobs.keys():
        parser.error(f"there is no job {min(unknown)}. Choose from {', '.join(jobs)}")
    if options.inside:
        _run_job_and_exit(jobs, options)
    deadline = time.monotonic() + 60 * options.minutes
    card_gb = _check_machine(target, options.small)
    cores_per_job = 1 if options.small else 4
    max_parallel = max(1, (os.cpu_count() or 1) // cores_per_job) if side_by_side else 1
    options.logs.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="aapo-gpu-") as folder:
        chosen = {name: job for name, job in jobs.items() if name in options.only or not options.only}
        return _Scheduler(chosen, options, Path(folder), max_parallel, card_gb).run(deadline), options


def _check_machine(target: str, is_small: bool) -> float:
    """Exit if the jobs cannot run here. Otherwise print the versions and the device, and return its gigabytes."""
    if find_spec("torch") is None:
        sys.exit(f"{sys.executable} has no torch. Name a Python that has: make {target} PYTHON=...")
    import torch

    if not is_small and not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} finds no GPU here. 'make {target} SMALL=1' runs a small form on the CPU.")
    if missing := [name for name in _REQUIRED_PACKAGES if find_spec(name) is None]:
        sys.exit(f"This also needs {', '.join(missing)}: {sys.executable} -m pip install {' '.join(missing)}")
    from packaging.version import Version

    for name, minimum in _MIN_VERSIONS.items():
        if Version(version(name)).release < Version(minimum).release:
            sys.exit(f"aapo needs {name} {minimum} or later, and {sys.executable} has {version(name)}. Upgrade it.")
    from aapo.checking.machine import describe_device, describe_versions

    print(f"{describe_versions()}\n{describe_device(torch.device('cpu' if is_small else 'cuda:0'))}", flush=True)
    return float("inf") if is_small else torch.cuda.get_device_properties(0).total_memory / 1e9


def _run_job_and_exit(jobs: dict[str, Job], options: argparse.Namespace) -> None:
    """Run the one named job in this process, in a scratch folder, and write its result to a file for the parent."""
    (name,) = options.only
    (options.inside / "models").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=options.inside) as scratch:
        os.chdir(scratch)
        os.environ["AAPO_CACHE"] = str(Path(scratch, "cache"))
        try:
            result = "passed", jobs[name].function(Setup(options.small, options.inside / "models", Path(scratch)))
        except Skipped as reason:
            result = "skipped", str(reason)
        except Exception as error:
            traceback.print_exc()
            message = str(error).strip().partition("\n")[0] or traceback.extract_tb(error.__traceback__)[-1].line
            result = "failed", f"{type(error).__name__}: {message}"
    (options.inside / f"{name}.json").write_text(json.dumps(result))
    sys.exit()


class _Scheduler:
    """Starts jobs as cores and GPU memory allow, and collects their results."""

    def __init__(self, jobs, options, folder, max_parallel, card_gb):
        self.jobs, self.options, self.folder = jobs, options, folder
        self.max_parallel, self.card_gb = max_parallel, card_gb
        self.running = {}  # This maps a job's name to its process and its start time.
        self.job_seconds = 60 * options.minutes / 2  # No single job may use up the time of the others.
        self.results = {name: Result("not reached", "the time was up") for name in jobs}

    def run(self, deadline):
        """Run the jobs until all have ended or the deadline has passed, and return their results."""
        waiting = []
        for name, job in self.jobs.items():
            if job.requires and find_spec(job.requires) is None:
                self.results[name] = Result("skipped", f"{job.requires} is not installed")
            else:
                waiting.append(name)
        try:
            while (waiting or self.running) and time.monotonic() < deadline:
                for name in list(waiting):
                    if self._has_room_for(name):
                        waiting.remove(name)
                        self._start(name)
                time.sleep(0.1)
                for name, (process, start) in list(self.running.items()):
                    if process.poll() is not None or time.monotonic() - start > self.job_seconds:
                        self._finish(name)
        finally:
            for name in list(self.running):
                self._finish(name)
        return self.results

    def _has_room_for(self, name):
        wanted = sum(self.jobs[other].gb for other in [*self.running, name])
        return not self.running or (len(self.running) < self.max_parallel and wanted <= 0.9 * self.card_gb)

    def _start(self, name):
        command = [sys.executable, "-X", "faulthandler", os.path.abspath(sys.argv[0]), name, "--inside", self.folder]
        threads = (
            {"OMP_NUM_THREADS": str(max(1, (os.cpu_count() or 1) // self.max_parallel))}
            if self.max_parallel > 1
            else {}
        )
        with (self.options.logs / f"{name}.log").open("w") as log:
            process = subprocess.Popen(
                [*command, "--small"] if self.options.small else command,
                stdout=log,
                stderr=log,
                env={**threads, **os.environ, **_OFFLINE},
                start_new_session=True,
            )
        self.running[name] = process, time.monotonic()

    def _finish(self, name):
        """Stop a job if it still runs, and store and print its result. After a failure, print the end of its log."""
        process, start = self.running.pop(name)
        code = process.poll()
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # This also kills any processes that the job started.
        process.wait()
        result_file = self.folder / f"{name}.json"
        if code == 0 and result_file.exists():
            result = Result(*json.loads(result_file.read_text()))
        elif code is None:
            result = Result("timed out", "raise --minutes, of which one job gets at most half")
        else:
            result = Result("crashed", signal.Signals(-code).name if code < 0 else f"exit code {code}")
        result.seconds = time.monotonic() - start
        self.results[name] = result
        print(f"{name}: {result.status} ({result.seconds:.0f} s)", flush=True)
        if result.is_bad:
            lines = (self.options.logs / f"{name}.log").read_text(errors="replace").splitlines()
            print("".join(f"    {line[:200]}\n" for line in lines[-12:]), end="", flush=True)
