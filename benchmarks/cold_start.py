"""Compare ways to learn a task that the starting model always fails, on the testbed's chains, and print the table.

The arms are in study_design.py. As in study.py, each has its rate tuned on other seeds, and a stopped run resumes.
"""

import os

from study import Study, parse_arguments
from study_design import COLD_START, COLD_START_ARMS
from study_results import START, Results
from study_tables import Block
from tabulate import tabulate


def table(results: Results) -> str:
    """Return each arm's held-out scores, with its lead over AAPO. The intervals hold jointly for all the leads."""
    block = Block(results, "main", "chain")
    seeds = len(block.by_seed("aapo", "pass@1"))
    if seeds < 2:
        return "Fewer than two seeds have finished."
    comparisons = 2 * (len(COLD_START_ARMS) - 1)

    def format_lead(arm: str, measure: str) -> str:
        return "" if arm == "aapo" else f"{block.difference((arm, 'aapo'), measure, comparisons):+}"

    rows = [
        {
            "Arm": arm,
            "Rate": f"{block.mean(arm, 'rate'):.2g}",
            "With a gradient": f"{1 - block.mean(arm, 'zero_advantage'):.0%}",
            "pass@1": f"{block.mean(arm, 'pass@1'):.1%}",
            "pass@8": f"{block.mean(arm, 'pass@8'):.1%}",
            "Lead in pass@1": format_lead(arm, "pass@1"),
            "Lead at equal compute": format_lead(arm, "pass@1_at_budget"),
            "Its steps": f"{block.mean(arm, 'steps_at_budget'):.0f}",
        }
        for arm in COLD_START_ARMS
    ]
    start = f"At the start, pass@1 is {block.mean(START, 'pass@1'):.1%} and pass@8 {block.mean(START, 'pass@8'):.1%}."
    return f"{seeds} seeds. {start}\n\n{tabulate(rows, 'keys', 'github', disable_numparse=True)}"


if __name__ == "__main__":
    arguments = parse_arguments(__file__, __doc__)
    os.environ["OMP_NUM_THREADS"] = "1"
    results = Results(arguments.results)
    if not arguments.tables:
        Study(results, arguments.processes).compare("main", list(COLD_START), list(COLD_START_ARMS))
    print(table(results))
