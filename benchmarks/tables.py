"""The benchmarks' tables."""

import statistics
from typing import Any

from tabulate import tabulate
from turns import Arm, spread


def show_steps(title: str, arms: dict[str, Arm], dtype: str) -> None:
    rows = []
    for name, arm in arms.items():
        row = {"Arm": name, "Step (s)": spread(arm.values("step"))}
        if "TRL GRPO" in arms:
            row["Speed over TRL's"] = ratios(arms["TRL GRPO"], arm, "step")
        row |= {phase.title(): median(arm, phase, 1) for phase in ("sampling", "reference", "reward", "update")}
        row["Tokens sampled / trained"] = f"{median(arm, 'tokens')} / {median(arm, 'trained')}"
        row["Peak (GB)"] = f"{arm.values('peak')[-1] / 1e9:.2f}"
        if any(arm.values("calls")):
            row["Calls a sample"] = median(arm, "calls", 2)
        if arm.reports[0].get("flops"):
            floors = [report["flops"] / report["rate"] for report in arm.reports]
            row["Floor (s)"] = f"{statistics.median(floors):.1f}"
            row["Over the floor"] = spread([a / b for a, b in zip(arm.values("step"), floors, strict=True)], 2)
            row["GFLOP/s"] = spread([rate / 1e9 for rate in arm.values("rate")], 0)
        rows.append(row)
    print_table(f"{title} ({dtype})", rows)


def median(arm: Arm, name: str, digits: int = 0) -> str:
    return f"{statistics.median(arm.values(name)):.{digits}f}"


def ratios(top: Arm, bottom: Arm, name: str) -> str:
    """Turn by turn, as both had the same prompts then."""
    return spread([a / b for a, b in zip(top.values(name), bottom.values(name), strict=True)], 2)


def print_table(title: str, rows: list[Any], headers: Any = "keys") -> None:
    print(f"\n{title}\n\n{tabulate(rows, headers, tablefmt='github', disable_numparse=True)}", flush=True)
