"""Time steps with and without a lag, when a judge or a tool is as slow as the compute. Run nothing else meanwhile."""

import functools
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import slow_judge
from tables import print_table
from workloads import calculator_workload, dense_reward, make_workload, multiply

from aapo.config.training import TrainSettings
from aapo.devices.allocator import releasing_memory
from aapo.training.run import open_run

LAG = 2


def time_steps(settings: dict[str, Any], lag: int, timed: int) -> float:
    """Return the mean time of `timed` steps. Those that fill the pipeline or drain it are left out."""
    untimed = 1 + lag
    with tempfile.TemporaryDirectory() as folder, releasing_memory():
        length = {"max_staleness": lag, "max_steps": untimed + timed + lag, "output_dir": folder}
        with open_run(TrainSettings.from_dict(settings | length)) as loop:
            rows = [loop.step() for _ in range(untimed + timed)][untimed:]
    return statistics.fmean(row["step_seconds"] or 0 for row in rows)


def delayed(function: Callable[..., Any], seconds: float) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        time.sleep(seconds)
        return function(*arguments, **keywords)

    return call


def compare(name: str, compute_seconds: float, settings: dict[str, Any]) -> dict[str, str]:
    plain, ahead = time_steps(settings, 0, 3), time_steps(settings, LAG, 3 * (LAG + 1))
    return {
        "Waiting for": name,
        "Compute (s)": f"{compute_seconds:.1f}",
        "Step, no lag (s)": f"{plain:.1f}",
        f"Step, lag of {LAG} (s)": f"{ahead:.1f}",
        "Steps a second, ratio": f"{plain / ahead:.2f}",
    }


def main(scratch: Path) -> None:
    sums = make_workload("short-answer", scratch)
    shared = {"algorithm": "grpo", "beta": 0, "learning_rate": 0, "reward_funcs": [dense_reward], "rollout_steps": 0}
    plain = shared | {"model": sums.model, "dataset": sums.dataset, "max_completion_length": sums.tokens}
    seconds = time_steps(plain, 0, 3)
    with slow_judge.slow_server(seconds) as server:
        judge = {"judge_url": server.url, "judge_model": "slow", "judge_rubric": "Any.", "judge_cache": "none"}
        rows = [compare("A judge", seconds, plain | judge | {"reward_funcs": ["judge"]})]
    rows.append(compare("A plain function", seconds, plain | {"reward_funcs": [delayed(dense_reward, seconds)]}))

    products = calculator_workload(sums.model, scratch)
    with_tool = shared | {"model": products.model, "dataset": products.dataset, "prompts_per_step": products.prompts}
    with_tool |= {"max_completion_length": products.tokens, "max_tool_calling_iterations": products.calls}
    seconds = time_steps(with_tool | {"tools": [multiply]}, 0, 3)
    rows.append(compare("A tool", seconds, with_tool | {"tools": [delayed(multiply, seconds)]}))
    print_table("A lag, with calls that each take as long as a step's compute", rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
