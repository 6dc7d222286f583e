"""Compare ways to learn a task that the starting model always fails, and print the tables.

All arms run on the testbed's chains, and the best three again on SmolLM2. The design is in study_design.py. As in
study.py, each arm has its rate tuned on other seeds, and a stopped run resumes.
"""

import os
from collections.abc import Sequence

import digit_task
from study import Study, parse_arguments, real_model_processes
from study_design import COLD_START_ARMS
from study_results import START, Results
from study_tables import Block
from tabulate import tabulate

_SUFFIXES = {"At equal steps": "", "At equal compute": "_at_budget"}
_BASELINES = ("aapo", "sft")


def best_three(results: Results) -> list[str]:
    """Return the arms with the highest pass@1 on the chains, at equal steps."""
    block = Block(results, "main", "chain")
    return sorted(COLD_START_ARMS, key=lambda arm: block.mean(arm, "pass@1"), reverse=True)[:3]


def tables(results: Results, regime: str) -> str:
    """Return a regime's scores at equal steps and at equal compute, or nothing until two seeds have finished."""
    block = Block(results, "main", regime)
    arms = [arm for arm in COLD_START_ARMS if len(block.by_seed(arm, "pass@1")) > 1]
    if "aapo" not in arms:
        return ""
    start = f"pass@1 is {block.mean(START, 'pass@1'):.1%} and pass@8 {block.mean(START, 'pass@8'):.1%}"
    parts = [f"{regime}, {len(block.by_seed('aapo', 'pass@1'))} seeds. At the start, {start}."]
    parts += [f"{title}:\n\n{_table(block, arms, suffix)}" for title, suffix in _SUFFIXES.items()]
    return "\n\n".join(parts)


def _table(block: Block, arms: Sequence[str], suffix: str) -> str:
    """Return each arm's scores and its leads in pass@1. The intervals hold jointly for all leads of the regime."""
    baselines = [arm for arm in _BASELINES if arm in arms]
    comparisons = len(_SUFFIXES) * len(baselines) * (len(arms) - 1)
    rows = []
    for arm in arms:
        row = {"Arm": arm}
        if suffix:
            row["Steps"] = f"{block.mean(arm, 'steps' + suffix):.0f}"
        else:
            row["Rate"] = f"{block.mean(arm, 'rate'):.2g}"
            row["With a gradient"] = f"{1 - block.mean(arm, 'zero_advantage'):.1%}"
        row |= {measure: f"{block.mean(arm, measure + suffix):.1%}" for measure in ("pass@1", "pass@8")}
        for baseline in baselines:
            lead = block.difference((arm, baseline), f"pass@1{suffix}", comparisons)
            row[f"Lead over {baseline}"] = "" if arm == baseline else f"{lead:+}"
        rows.append(row)
    return tabulate(rows, "keys", "github", disable_numparse=True)


if __name__ == "__main__":
    arguments = parse_arguments(__file__, __doc__)
    os.environ["OMP_NUM_THREADS"] = "1"
    results = Results(arguments.results)
    if not arguments.tables:
        Study(results, arguments.processes).compare("main", ["chain"], list(COLD_START_ARMS))
        arms = list(dict.fromkeys(["aapo", *best_three(results)]))
        if "teacher" in arms:
            digit_task.train_teacher()
        Study(results, real_model_processes(arguments.processes)).compare("main", ["digits"], arms)
    print("\n\n".join(filter(None, (tables(results, regime) for regime in ("chain", "digits")))))
