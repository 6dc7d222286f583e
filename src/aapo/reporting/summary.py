"""A run's results as text: the summary that it prints when it ends, and the parts that `aapo status` shares."""

import textwrap

from tabulate import tabulate

from aapo.reporting.balance import describe_idle_time
from aapo.reporting.measures import Row, changes_of, format_score, measure_label, measures_to_show, scores_of
from aapo.reporting.runs import Run, held_out_names
from aapo.runs.best_step import BestStepRule
from aapo.runs.folder import RunFolder
from aapo.utils.console import escape_control_characters, pluralise
from aapo.utils.storage import read_jsonl

_MAX_QUOTED_CHARACTERS = 300


def format_main_score(summary: Row) -> str:
    """Return the main score of a row of evals.jsonl as text, with any change since step 0.

    The main score is the accuracy if the row has one, and otherwise the reward.
    """
    for measure in measures_to_show([summary]):
        text = f"{measure_label(measure)} {format_score(scores_of(summary)[measure], measure)}"
        change = changes_of(summary).get(measure)
        return f"{text}, {format_score(change, measure, is_difference=True)} from the start" if change else text
    return "no reward applies"


def print_summary(folder: RunFolder) -> None:
    """Print the summary that ends a run: held-out scores and a completion before and after, and where its files are."""
    run = Run.read(folder.path, is_running=True)
    lines = []
    for name in held_out_names([run]):
        first, last = first_and_last_rows(run, name)
        lines += ["", *describe_scores(run, first, last)]
        if first is not last:
            lines += _describe_completions(run, first, last)
    if lines:
        lines.append("")
    lines += describe_idle_time(run) + describe_allowed_changes(run) + describe_final_step(run)
    if folder.adapter.exists():
        lines.append(f"The adapter is in {folder.adapter}")
    if folder.final.exists():
        lines.append(f"The model is in {folder.final}")
    if folder.report.exists():
        lines.append(f"The report is {folder.report}")
    print(escape_control_characters("\n".join(lines)))


def first_and_last_rows(run: Run, set_name: str) -> tuple[Row, Row]:
    """Return a held-out set's first row, and that of the exported model or, if there is none, its latest."""
    rows = run.evals_on(set_name)
    return rows[0], next((row for row in rows if row["step"] == run.final_step), rows[-1])


def describe_scores(run: Run, first: Row, last: Row) -> list[str]:
    """Return a heading and a table of the scores in two rows of evals.jsonl, with the change since step 0.

    If `first` and `last` are the same row, it is shown only once.
    """
    rows = [first] if first is last else [first, last]
    columns = {_step_label(run, row): scores_of(row) for row in rows}
    if changes := changes_of(last):
        columns["change"] = changes
    table = [
        [measure_label(measure)]
        + [
            format_score(scores[measure], measure, is_difference=heading == "change") if measure in scores else "none"
            for heading, scores in columns.items()
        ]
        for measure in measures_to_show(run.evals_on(first["name"]))
    ]
    table.append(["cut off", *(f"{row['truncated']['value']:.0%}" for row in rows)])
    if any("unscored" in row for row in rows):
        table.append(["no reward", *(pluralise(row.get("unscored", 0), "sample") for row in rows)])
    return [
        f"{first['name']}, {pluralise(last['problems'], 'held-out problem')} (95% intervals):",
        textwrap.indent(tabulate(table, ["", *columns], tablefmt="plain", disable_numparse=True), "  "),
    ]


def describe_allowed_changes(run: Run) -> list[str]:
    """Return a sentence for each change of the data, the rewards or the learning rate that was made on resuming."""
    return [
        f"Changed on resuming after step {change['after_step']}: {'; '.join(change['changed'])}."
        for change in run.allowed_changes
    ]


def describe_best_checkpoint(run: Run) -> list[str]:
    """Return a sentence that names the best of the checkpoints on disk, if any has a held-out score."""
    rule = BestStepRule(run.settings["metric_for_best_model"], run.settings["greater_is_better"])
    best = rule.find(run.evals, run.checkpoint_steps)
    if best is None:
        return []
    return [f"The best checkpoint on disk is step {best.step}, with a held-out {rule.metric} of {best.value:.4g}."]


def describe_final_step(run: Run) -> list[str]:
    """Return sentences that name the best checkpoint and, once the run has ended, the step that was exported.

    The result is empty unless `metric_for_best_model` or `load_best_model_at_end` is set.
    """
    if not (run.settings["metric_for_best_model"] or run.settings["load_best_model_at_end"]):
        return []
    sentences = describe_best_checkpoint(run)
    if run.is_finished:
        folder = "adapter/" if run.settings["lora_r"] and not run.settings["lora_merge"] else "final/"
        sentences.append(f"{folder} holds step {run.final_step} of the {len(run.metrics)} that were trained.")
    return sentences


def _step_label(run: Run, row: Row) -> str:
    """Return the heading of a row of evals.jsonl: "before" for step 0, "after" for the exported model, or "step N"."""
    if row["step"] == 0:
        return "before"
    if row["step"] != run.final_step:
        return f"step {row['step']}"
    return "after" if row["step"] == len(run.metrics) else f"after (step {row['step']})"


def _describe_completions(run: Run, first: Row, last: Row) -> list[str]:
    """Return lines that quote a held-out set's first problem, and a completion of it from before and after training.

    A caution comes first if most of the earlier answers were cut off, since the gain in accuracy may then mislead.
    """
    lines = []
    if "pass@1" in first and first["truncated"]["value"] > 0.5:
        lines.append(
            "  Most early answers were cut off, so part of any gain comes from learning to finish\n"
            "  within the length limit and in the right format, rather than from new skill."
        )
    before, after = (read_jsonl(RunFolder(run.path).eval_samples_path(row)) for row in (first, last))
    if before and after:
        answer = f" (expected: {_quote_end(before[0]['answer'])})" if before[0]["answer"] else ""
        lines.append(f"  The first problem: {_quote_end(before[0]['question'])}{answer}")
        width = max(len(_step_label(run, row)) for row in (first, last))
        for row, samples in [(first, before), (last, after)]:
            lines.append(f"  {_step_label(run, row):{width}}  {_quote_end(_model_text(samples[0]))}")
    return lines


def _model_text(sample: Row) -> str:
    """Return what the model wrote. Of an agent's conversation, that is the model's turns alone."""
    if "agent_error" not in sample:
        return sample["completion"]
    return " / ".join(message["content"] for message in sample["messages"] if message["role"] == "assistant")


def _quote_end(text: str) -> str:
    """Quote the text on one line, keeping only its end if it is long."""
    return repr(text if len(text) <= _MAX_QUOTED_CHARACTERS else "..." + text[-_MAX_QUOTED_CHARACTERS:])
