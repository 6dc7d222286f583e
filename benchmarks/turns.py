"""Runs a benchmark's arms in turns, one step at a time, so that drift in the machine's speed affects all alike.

An arm is one of the configurations being compared. Each runs arms.py in a process of its own.
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

Report = dict[str, Any]
_REPORT_PREFIX = "@turn "
_MAX_STOLEN_SHARE = 0.03
_VLLM_ENVIRONMENT = {"VLLM_CPU_KVCACHE_SPACE": "2", "VLLM_NO_USAGE_STATS": "1", "VLLM_HOST_IP": "127.0.0.1"}


def report_and_wait(**report: Any) -> None:
    """In an arm's process, send the last turn's measurements and wait for the next turn. Exit if there is none."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"\n{_REPORT_PREFIX}{json.dumps({**report, 'peak': peak})}", flush=True)
    if not sys.stdin.readline():
        sys.exit()


class Arm:
    """The process of one arm, and the reports that it has sent."""

    def __init__(self, kind: str, spec: dict[str, Any], needs_vllm: bool = False) -> None:
        """Start arms.py with this kind of arm and its arguments, and wait until it is ready for its first turn."""
        here = Path(__file__).parent
        vllm_python = here.parent / ".venv-vllm/bin/python"
        python = vllm_python if needs_vllm and vllm_python.exists() else sys.executable
        self.log = tempfile.TemporaryFile("w+")  # noqa: SIM115
        start = time.perf_counter()
        self.process = subprocess.Popen(
            [python, here / "arms.py", kind, json.dumps(spec)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
            text=True,
            env={**_VLLM_ENVIRONMENT, "GLOO_SOCKET_IFNAME": "lo", **os.environ},
        )
        self.reports: list[Report] = []
        self.failure: str | None = None
        self._read_report()
        self.startup_seconds = time.perf_counter() - start

    def take_turn(self) -> None:
        """Let the arm run one turn, and store its report. An arm that has failed is skipped."""
        assert self.process.stdin
        if self.failure is None:
            print(file=self.process.stdin, flush=True)
            if report := self._read_report():
                self.reports.append(report)

    def close(self) -> None:
        """Tell the process to exit, and kill it and its children if it does not."""
        try:
            self.process.communicate(timeout=15)
        except subprocess.TimeoutExpired:  # vLLM's processes can wait for each other forever.
            root = psutil.Process(self.process.pid)
            for process in [*root.children(recursive=True), root]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()

    def values(self, name: str) -> list[float]:
        """Return this measurement from each turn so far."""
        return [report[name] for report in self.reports]

    def _read_report(self) -> Report | None:
        """Wait for the next report. If the process ends instead, store its error in `failure` and return None."""
        for line in self.process.stdout or ():
            if line.startswith(_REPORT_PREFIX):
                return json.loads(line.removeprefix(_REPORT_PREFIX))
        self.log.seek(0)
        lines = self.log.read().strip().splitlines() or ["no message"]
        error_lines = [line for line in lines if "Error" in line]
        self.failure = (error_lines or lines)[-1][:200]
        return None


def take_turns(arms: dict[str, Arm], turns: int, is_done: Callable[[Arm], bool] = lambda _: False) -> dict[str, Arm]:
    """Give each arm up to `turns` turns, reversing the order each round. Close all, and return those that ran."""
    for turn in range(turns):
        for name in reversed(arms) if turn % 2 else arms:
            if arms[name].failure or is_done(arms[name]):
                continue
            arms[name].take_turn()
            print(name, arms[name].failure or arms[name].reports[-1], file=sys.stderr, flush=True)
    for name, arm in arms.items():
        arm.close()
        if arm.failure:
            print(f"{name} failed on this machine: {arm.failure}")
    return {name: arm for name, arm in arms.items() if not arm.failure}


@contextmanager
def warn_of_stolen_time() -> Iterator[None]:
    """Print a warning if a virtual machine's host took the cores away in bursts, which turns do not even out."""
    before, start = psutil.cpu_times(), time.perf_counter()
    yield
    stolen = getattr(psutil.cpu_times(), "steal", 0) - getattr(before, "steal", 0)
    share = stolen / (time.perf_counter() - start) / psutil.cpu_count()
    if share > _MAX_STOLEN_SHARE:
        print(f"The virtual machine's host took {share:.0%} of the CPU time during this part. Run it again.")


def spread(values: list[float], digits: int = 1) -> str:
    """Format the median and the range of the values, as in "2.0 (1.5-3.1)"."""
    median = f"{statistics.median(values):.{digits}f}"
    return f"{median} ({min(values):.{digits}f}-{max(values):.{digits}f})" if len(values) > 1 else median
