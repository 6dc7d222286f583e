"""`make bench-gpu`: a step of the paper's 1.5B shape, sampling speed and peak memory, beside the floor and the peers.

Each arm has a process of its own, and they run one after another. The weights are random, so nearly every completion
runs to its limit, and all arms do the same work.
"""

import sys
from importlib import import_module
from typing import Any

from support.isolated import Job, Result, run_jobs

_PHASES = ("sampling", "reference", "reward", "update")


def arm(name: str, **arguments: Any) -> Job:
    """gpu_arms.py imports torch and aapo, which only the arm's own process needs."""
    return Job(lambda setup: getattr(import_module("gpu_arms"), name)(setup, **arguments))


# Those that matter most come first, in case the time runs out.
JOBS = {
    "1.5b": arm("aapo_arm", model="1.5b", tokens=3584),
    "plain": arm("plain_arm"),
    "vllm": arm("vllm_arm"),
    "trl": arm("trl_arm"),
    "7b-lora": arm("aapo_arm", model="7b", tokens=256, lora_r=16),
    "hybrid": arm("aapo_arm", model="hybrid", tokens=128),
    "moe": arm("aapo_arm", model="moe", tokens=128),
    "1.5b-lora": arm("aapo_arm", model="1.5b", tokens=256, card_gb=15, lora_r=16),
}


def row_of(name: str, result: Result) -> dict[str, str]:
    found = result.value if result.status == "passed" else {}

    def shown(key: str, form: str) -> str:
        return format(found[key], form) if key in found else ""

    return {
        "Arm": name,
        "Batch": found.get("batch", "") if found else f"{result.status}: {result.value}"[:80],
        **{f"{phase.title()} (s)": shown(phase, ".2f") for phase in ("step", *_PHASES)},
        **{f"Tokens/s, {rows} rows": shown(f"rows {rows}", ",.0f") for rows in (48, 512)},
        "Peak (GB)": shown("peak", ".1f"),
        "Estimate (GB)": shown("estimate", ".1f"),
    }


def ratios(found: dict[str, dict[str, Any]]) -> list[list[str]]:
    """The peers sample no reference, and nor do we once it is cached, so the step is taken without that phase."""
    if not (ours := found.get("1.5b")):
        return []
    step, floor = ours["step"] - ours["reference"], ours["floor"]
    rows = [
        ["Our step over the floor", f"{step / (floor['sampling'] + floor['update']):.2f}", "at most 2"],
        *([f"Our {phase} over its floor", f"{ours[phase] / floor[phase]:.2f}", ""] for phase in ("sampling", "update")),
        ["Our step with the reference over one without", f"{ours['step'] / step:.2f}", ""],
    ]
    for name, label, aim in [("plain", "generate and a plain update", "at least 3"), ("trl", "TRL", "")]:
        if name in found:
            rows.append([f"Our speed over that of {label}", f"{found[name]['step'] / step:.2f}", aim])
    for name, label in [("plain", "generate's"), ("vllm", "vLLM's")]:
        for key in ("rows 48", "rows 512") if name in found else ():
            rows.append([f"Our tokens/s over {label}, at {key[5:]} rows", f"{ours[key] / found[name][key]:.2f}", ""])
    return rows


def main() -> None:
    results, options = run_jobs(JOBS, "bench-gpu", side_by_side=False)
    from tabulate import tabulate

    found = {name: result.value for name, result in results.items() if result.status == "passed"}
    print(f"\n{tabulate([row_of(*item) for item in results.items()], 'keys', 'github', disable_numparse=True)}\n")
    if "1.5b" in found:
        floor = found["1.5b"]["floor"]
        print(f"{tabulate(ratios(found), ['Ratio', 'Value', 'Aim'], 'github', disable_numparse=True)}\n")
        rates = f"{floor['flops'] / 1e12:,.2f} TFLOP/s and {floor['bandwidth'] / 1e9:,.0f} GB/s"
        print(f"The floor is for {rates}, which this device has just shown.")
    print(f"Each arm's output is in {options.logs}.")
    if late := [name for name, result in results.items() if result.status in ("timed out", "not reached")]:
        print(f"For the rest, run: make bench-gpu ARGS='--minutes 30 1.5b {' '.join(late)}'")
    sys.exit(not found or any(result.is_bad for result in results.values()))


if __name__ == "__main__":
    main()
