"""Prints the benchmarks' results as Markdown tables."""

import statistics
from typing import Any

from tabulate import tabulate
from turns import Arm, spread


def print_step_table(title: str, arms: dict[str, Arm], dtype: str) -> None:
    """Print a row for each training arm, with the times of its steps and phases, its tokens and its peak memory.

    The floor is the time that a step's necessary matrix products would take at the machine's best rate.
    """
    rows = []
    for name, arm in arms.items():
        row = {"Arm": name, "Step (s)": spread(arm.values("step"))}
        if "TRL GRPO" in arms:
            row["Speed over TRL's"] = format_ratios(arms["TRL GRPO"], arm, "step")
        row |= {phase.title(): format_median(arm, phase, 1) for phase in ("sampling", "reference", "reward", "update")}
        row["Tokens sampled / trained"] = f"{format_median(arm, 'tokens')} / {format_median(arm, 'trained')}"
        row["Peak (GB)"] = f"{arm.values('peak')[-1] / 1e9:.2f}"
        if any(arm.values("calls")):
            row["Calls a sample"] = format_median(arm, "calls", 2)
        if arm.reports[0].get("flops"):
            floors = [report["flops"] / report["rate"] for report in arm.reports]
            row["Floor (s)"] = f"{statistics.median(floors):.1f}"
            over_floor = [step / floor for step, floor in zip(arm.values("step"), floors, strict=True)]
            row["Over the floor"] = spread(over_floor, 2)
            row["GFLOP/s"] = spread([rate / 1e9 for rate in arm.values("rate")], 0)
        rows.append(row)
    print_table(f"{title} ({dtype})", rows)


def format_median(arm: Arm, name: str, digits: int = 0) -> str:
    return f"{statistics.median(arm.values(name)):.{digits}f}"


def format_ratios(numerator: Arm, denominator: Arm, name: str) -> str:
    """Format the ratio of two arms' measurements. It is taken turn by turn, because both then had the same prompts."""
    return spread([a / b for a, b in zip(numerator.values(name), denominator.values(name), strict=True)], 2)


def print_table(title: str, rows: list[Any], headers: str | list[str] = "keys") -> None:
    print(f"\n{title}\n\n{tabulate(rows, headers, tablefmt='github', disable_numparse=True)}", flush=True)
