"""The summary that a run prints when it ends."""

from typing import Any

from aapo.runs.folder import RunFolder
from aapo.scores.intervals import Score
from aapo.utils.console import escape_control_characters
from aapo.utils.storage import read_jsonl

_MAX_QUOTED_CHARACTERS = 300


def format_main_score(summary: dict[str, Any]) -> str:
    """Return the main score of a row of evals.jsonl as text: its accuracy if it has one, and otherwise its reward."""
    if "pass@1" in summary:
        return f"accuracy {Score(**summary['pass@1']):%}"
    return "no reward applies" if summary["reward"] is None else f"reward {summary['reward']:.3f}"


def print_summary(folder: RunFolder) -> None:
    """Print each held-out set's score before and after training, and where the model and the report are."""
    evals = read_jsonl(folder.evals)
    lines = []
    for name in dict.fromkeys(row["name"] for row in evals):
        summaries = [row for row in evals if row["name"] == name]
        lines += _describe_before_and_after(folder, summaries[0], summaries[-1], final_step=evals[-1]["step"])
    if folder.adapter.exists():
        lines.append(f"The adapter is in {folder.adapter}")
    if folder.final.exists():
        lines.append(f"The model is in {folder.final}")
    if folder.report.exists():
        lines.append(f"The report is {folder.report}")
    print(escape_control_characters("\n".join(lines)))


def _describe_before_and_after(
    folder: RunFolder, first: dict[str, Any], last: dict[str, Any], final_step: int
) -> list[str]:
    """Return lines that compare a held-out set's first and last scores, and the two answers to its first problem."""
    lines = [f"\n{first['name']}, {first['problems']} held-out problems (95% intervals):"]
    if first is last:
        return [*lines, f"  step {last['step']}: {format_main_score(last)}", ""]
    first_label = "before" if first["step"] == 0 else f"step {first['step']}"
    last_label = "after" if last["step"] == final_step else f"step {last['step']}"
    for label, summary in [(first_label, first), (last_label, last)]:
        lines.append(f"  {label:7} {format_main_score(summary)}; cut off {summary['truncated']['value']:.0%}")
    if "pass@1" in first and first["truncated"]["value"] > 0.5:
        lines.append(
            "  Most early answers were cut off, so part of any gain comes from learning to finish\n"
            "  within the length limit and in the right format, rather than from new skill."
        )
    before, after = read_jsonl(folder.eval_samples_path(first)), read_jsonl(folder.eval_samples_path(last))
    if before and after:
        lines += [
            f"  The first problem: {_quote_end(before[0]['question'])} (gold: {before[0]['answer']})",
            f"  {first_label:7} {_quote_end(before[0]['completion'])}",
            f"  {last_label:7} {_quote_end(after[0]['completion'])}",
        ]
    return [*lines, ""]


def _quote_end(text: str) -> str:
    """Quote the text on one line, keeping only its end if it is long."""
    return repr(text if len(text) <= _MAX_QUOTED_CHARACTERS else "..." + text[-_MAX_QUOTED_CHARACTERS:])
