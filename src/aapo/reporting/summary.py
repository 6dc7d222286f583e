"""What a run prints when it ends."""

from typing import Any

from aapo.runs.folder import RunFolder
from aapo.scores.intervals import Score
from aapo.utils.console import printable
from aapo.utils.storage import read_rows

_SAMPLE_CHARACTERS = 300


def headline(summary: dict[str, Any]) -> str:
    if "pass@1" in summary:
        return f"accuracy {Score(**summary['pass@1']):%}"
    return "no reward applies" if summary["reward"] is None else f"reward {summary['reward']:.3f}"


def print_summary(folder: RunFolder) -> None:
    evals = read_rows(folder.evals)
    lines = []
    for name in dict.fromkeys(row["name"] for row in evals):
        summaries = [row for row in evals if row["name"] == name]
        lines += _before_and_after(folder, summaries[0], summaries[-1], evals[-1]["step"])
    lines += [
        f"The {kind} is in {path}"
        for kind, path in [("adapter", folder.adapter), ("model", folder.final)]
        if path.exists()
    ]
    if folder.report.exists():
        lines.append(f"The report is {folder.report}")
    print(printable("\n".join(lines)))


def _before_and_after(folder: RunFolder, first: dict[str, Any], last: dict[str, Any], step: int) -> list[str]:
    lines = [f"\n{first['name']}, {first['problems']} held-out problems (95% intervals):"]
    if first is last:
        return [*lines, f"  step {last['step']}: {headline(last)}", ""]
    labels = (
        "before" if first["step"] == 0 else f"step {first['step']}",
        "after" if last["step"] == step else f"step {last['step']}",
    )
    before, after = (read_rows(folder.eval_samples(summary)) for summary in (first, last))
    for label, summary in zip(labels, (first, last), strict=True):
        lines.append(f"  {label:7} {headline(summary)}; cut off {summary['truncated']['value']:.0%}")
    if "pass@1" in first and first["truncated"]["value"] > 0.5:
        lines.append(
            "  Most early answers were cut off, so part of any gain is learning to answer\n"
            "  in form and in time, rather than new skill."
        )
    if before and after:
        lines.append(f"  The first problem: {_short(before[0]['question'])} (gold: {before[0]['answer']})")
        lines += [
            f"  {label:7} {_short(rows[0]['completion'])}" for label, rows in zip(labels, (before, after), strict=True)
        ]
    return [*lines, ""]


def _short(text: str) -> str:
    return repr(text if len(text) <= _SAMPLE_CHARACTERS else "..." + text[-_SAMPLE_CHARACTERS:])
