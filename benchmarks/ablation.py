"""What each optimisation for CPUs is worth, measured by turning it off. Run nothing else meanwhile."""

import argparse
import math
import subprocess
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

from scipy import stats
from tables import print_table
from turns import Arm, noting_stolen_time, take_turns
from workloads import Workload, make_workload

FAST_PATHS = [
    "fused-norm",
    "fused-gate",
    "fused-rotation",
    "graphs",
    "fused-softmax",
    "flash-attention",
    "paged-attention",
    "products",
]
# The environment that turns each one off. The last two give glibc and OpenMP their own defaults.
SWITCHES = {name: {"AAPO_WITHOUT": name} for name in FAST_PATHS} | {
    "huge-pages": {"THP_MEM_ALLOC_ENABLE": "0"},
    "kept-memory": {"MALLOC_TRIM_THRESHOLD_": "131072"},
    "yielding": {"GOMP_SPINCOUNT": "300000"},
}
ARMS_AT_ONCE = 4  # Each holds a model and its optimiser in memory.


def start_arm(workload: Workload, environment: dict[str, str]) -> Arm:
    spec = {"workload": asdict(workload), "dtype": "auto", "reward": "dense", "algorithm": "grpo"}
    return Arm("aapo", {**spec, "environment": environment})


def slowdown(arm: Arm, control: Arm) -> str:
    """Return the geometric mean of the ratios of step times, with its 95% interval. The first step is a warm-up."""
    logs = [math.log(ours / theirs) for ours, theirs in zip(arm.values("step"), control.values("step"), strict=True)]
    mean = stats.tmean(logs[1:])
    low, high = stats.ttest_1samp(logs[1:], 0).confidence_interval()
    return f"{math.exp(mean):.3f} ({math.exp(low):.3f}-{math.exp(high):.3f})"


def measure(workload: Workload, names: list[str], steps: int, rivals: int) -> None:
    arms = {"control": start_arm(workload, {})} | {name: start_arm(workload, SWITCHES[name]) for name in names}
    busy = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(rivals)]
    try:
        arms = take_turns(arms, steps + 1)
    finally:
        for process in busy:
            process.kill()
    control = arms.pop("control")
    rows = [{"Turned off": name, "Step time, over the control's": slowdown(arm, control)} for name, arm in arms.items()]
    print_table(f"{steps} steps of {workload.prompts} x {workload.group} x {workload.tokens}", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SWITCHES), help=f"any of {', '.join(SWITCHES)}")
    parser.add_argument("--workload", default="brief", choices=["short-answer", "brief", "main"])
    parser.add_argument("--steps", type=int, default=12)
    parser.add_argument("--rivals", type=int, default=0, help="processes that keep the cores busy meanwhile")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        workload = make_workload(arguments.workload, Path(scratch))
        for first in range(0, len(arguments.names), ARMS_AT_ONCE):
            with noting_stolen_time():
                measure(workload, arguments.names[first : first + ARMS_AT_ONCE], arguments.steps, arguments.rivals)


if __name__ == "__main__":
    main()
