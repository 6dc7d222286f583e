"""`make bench-gpu`: times a training step and sampling at the paper's 1.5B shape, and measures peak memory.

aapo is compared with transformers, vLLM and TRL, and with the floor: the least time that the device would need.
Each of these arms has a process of its own, and they run one after another. The weights are random, so nearly every
completion runs to its limit, and all arms do the same work.
"""

import sys
from importlib import import_module
from typing import Any

from support.isolated import Job, Result, run_jobs

_PHASES = ("sampling", "reference", "reward", "update")


def arm_job(name: str, requires: str | None = None, **arguments: Any) -> Job:
    """Return a job that calls this function of gpu_arms.py. Only the job's own process imports that, and torch."""
    return Job(lambda setup: getattr(import_module("gpu_arms"), name)(setup, **arguments), requires=requires)


# Those that matter most come first, in case the time runs out.
JOBS = {
    "1.5b": arm_job("aapo_arm", model="1.5b", tokens=3584),
    "plain": arm_job("plain_arm"),
    "vllm": arm_job("vllm_arm", requires="vllm"),
    "trl": arm_job("trl_arm", requires="trl"),
    "1.5b-lora": arm_job("aapo_arm", model="1.5b", tokens=256, card_gb=15, lora_r=16),
    "hybrid": arm_job("aapo_arm", model="hybrid", tokens=128),
    "moe": arm_job("aapo_arm", model="moe", tokens=128),
    "7b-lora": arm_job("aapo_arm", model="7b", tokens=256, lora_r=16),
}


def table_row(name: str, result: Result) -> dict[str, str]:
    """Format an arm's measurements. If it has none, the "Batch" column says what happened instead."""
    measured = result.value if result.status == "passed" else {}

    def cell(key: str, format_spec: str) -> str:
        return format(measured[key], format_spec) if key in measured else ""

    return {
        "Arm": name,
        "Batch": measured.get("batch", "") if measured else f"{result.status}: {result.value}"[:80],
        **{f"{phase.title()} (s)": cell(phase, ".2f") for phase in ("step", *_PHASES)},
        **{f"Tokens/s, {rows} rows": cell(f"rows {rows}", ",.0f") for rows in (48, 512)},
        "Peak (GB)": cell("peak", ".1f"),
        "Estimate (GB)": cell("estimate", ".1f"),
    }


def ratio_rows(measured: dict[str, dict[str, Any]]) -> list[list[str]]:
    """Compare the 1.5b arm with its floor and with the other libraries. A row is a label, a ratio and its aim.

    The step is taken without the reference's sampling, which the others lack and aapo skips once it is cached.
    """
    aapo = measured["1.5b"]
    step = aapo["step"] - aapo["reference"]
    floor = aapo["floor"]
    rows = [["aapo's step over the floor", step / (floor["sampling"] + floor["update"]), "at most 2"]]
    for phase in ("sampling", "update"):
        rows.append([f"aapo's {phase} over its floor", aapo[phase] / floor[phase], ""])
    rows.append(["aapo's step with the reference over one without", aapo["step"] / step, ""])
    for name, label, aim in [("plain", "generate and a plain update", "at least 3"), ("trl", "TRL", "")]:
        if name in measured:
            rows.append([f"aapo's speed over that of {label}", measured[name]["step"] / step, aim])
    for name, label in [("plain", "generate's"), ("vllm", "vLLM's")]:
        if name in measured:
            for size in (48, 512):
                ratio = aapo[f"rows {size}"] / measured[name][f"rows {size}"]
                rows.append([f"aapo's tokens/s over {label}, at {size} rows", ratio, ""])
    return [[label, f"{ratio:.2f}", aim] for label, ratio, aim in rows]


def main() -> None:
    results, options = run_jobs(JOBS, "bench-gpu", side_by_side=False)
    from tabulate import tabulate  # run_jobs has checked that it is installed.

    measured = {name: result.value for name, result in results.items() if result.status == "passed"}
    rows = [table_row(name, result) for name, result in results.items()]
    print(f"\n{tabulate(rows, 'keys', 'github', disable_numparse=True)}\n")
    if "1.5b" in measured:
        floor = measured["1.5b"]["floor"]
        print(f"{tabulate(ratio_rows(measured), ['Ratio', 'Value', 'Aim'], 'github', disable_numparse=True)}\n")
        rates = f"{floor['flops'] / 1e12:,.2f} TFLOP/s and {floor['bandwidth'] / 1e9:,.0f} GB/s"
        print(f"The floor is for {rates}, as just measured on this device.")
    print(f"Each arm's output is in {options.logs}.")
    if unfinished := [name for name, result in results.items() if result.status in ("timed out", "not reached")]:
        print(f"For the rest, run: make bench-gpu ARGS='--minutes 30 1.5b {' '.join(unfinished)}'")
    sys.exit(not measured or any(result.is_bad for result in results.values()))


if __name__ == "__main__":
    main()
