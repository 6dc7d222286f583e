"""What each optimisation for CPUs is worth, measured by turning it off. Run nothing else meanwhile.

A shared machine's speed drifts by more than these effects within one step. So all arms take their step together, in
slices of a tenth of a second: one runs while the others are suspended, and each is charged for its own slices.
"""

import argparse
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import asdict, replace
from pathlib import Path

from tables import print_table
from turns import Arm, spread
from workloads import Workload, make_workload

FAST_PATHS = ["fused-norm", "fused-rotation", "graphs"]
FAST_PATHS += ["fused-softmax", "flash-attention", "paged-attention", "products"]
# This is the environment that turns each one off. Two give glibc and OpenMP their defaults, and one shows the noise.
SWITCHES = {name: {"AAPO_WITHOUT": name} for name in FAST_PATHS} | {
    "kept-memory": {"MALLOC_TRIM_THRESHOLD_": "131072"},
    "yielding": {"GOMP_SPINCOUNT": "300000"},
    "nothing": {},
}
SLICE_SECONDS = 0.1


def start_arm(workload: Workload, environment: dict[str, str]) -> Arm:
    """Start an arm that ignores the end token, so that all arms have the same work however they round."""
    spec = {"workload": asdict(workload), "dtype": "auto", "reward": "dense", "algorithm": "grpo", "ignore_eos": True}
    return Arm("aapo", {**spec, "environment": environment})


def step_in_slices(arms: dict[str, Arm]) -> dict[str, float]:
    """Let each arm take one step, and return the seconds for which it ran."""
    seconds = dict.fromkeys(arms, 0.0)
    for arm in arms.values():
        arm.process.send_signal(signal.SIGSTOP)
    with ThreadPoolExecutor(len(arms)) as threads:
        steps = {name: threads.submit(arm.take_turn) for name, arm in arms.items()}
        while running := [name for name in arms if not steps[name].done()]:
            for name in running:
                start = time.perf_counter()
                arms[name].process.send_signal(signal.SIGCONT)
                wait([steps[name]], SLICE_SECONDS)
                arms[name].process.send_signal(signal.SIGSTOP)
                seconds[name] += time.perf_counter() - start
    for name, arm in arms.items():
        arm.process.send_signal(signal.SIGCONT)
        if arm.failure:
            sys.exit(f"{name} failed: {arm.failure}")
    return seconds


def measure(workload: Workload, names: list[str], steps: int, rivals: int) -> None:
    """Print each arm's step time over the control's. The first step, which also takes new memory, is shown apart."""
    arms = {"control": start_arm(workload, {})} | {name: start_arm(workload, SWITCHES[name]) for name in names}
    busy = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(rivals)]
    try:
        first, *timed = [step_in_slices(arms) for _ in range(steps + 1)]
    finally:
        for process in [*busy, *(arm.process for arm in arms.values())]:
            process.kill()
    rows = [
        {
            "Turned off": name,
            "Step time over the control's": spread([seconds[name] / seconds["control"] for seconds in timed], 3),
            "In the first step": f"{first[name] / first['control']:.3f}",
        }
        for name in names
    ]
    control = spread([seconds["control"] for seconds in timed])
    print_table(f"{steps} steps of {workload.prompts} x {workload.group} x {workload.tokens}, in {control} s", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SWITCHES), help=f"any of {', '.join(SWITCHES)}")
    parser.add_argument("--workload", default="main", help="a name from workloads.py")
    parser.add_argument("--tokens", type=int, default=48, help="of each completion")
    parser.add_argument("--steps", type=int, default=4)
    parser.add_argument("--at-once", type=int, default=4, help="arms beside the control; each takes 4 to 6 GB")
    parser.add_argument("--rivals", type=int, default=0, help="processes that keep the cores busy meanwhile")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        workload = replace(make_workload(arguments.workload, Path(scratch)), tokens=arguments.tokens)
        for first in range(0, len(arguments.names), arguments.at_once):
            names = arguments.names[first : first + arguments.at_once]
            measure(workload, names, arguments.steps, arguments.rivals)


if __name__ == "__main__":
    main()
