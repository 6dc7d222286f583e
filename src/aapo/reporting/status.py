"""`aapo status`: where a run stands, from its folder alone."""

import shlex
import time
from statistics import fmean

from aapo.errors import AapoError
from aapo.reporting.balance import describe_idle_time
from aapo.reporting.health import warnings_by_kind
from aapo.reporting.no_gradient import lacks_gradient, mean_or_zero, values_of
from aapo.reporting.runs import Run, held_out_names
from aapo.reporting.summary import (
    describe_allowed_changes,
    describe_best_checkpoint,
    describe_final_step,
    describe_scores,
    first_and_last_rows,
)
from aapo.runs.folder import MARKER, RunFolder, is_only_in_python
from aapo.runs.launch_folder import LaunchFolder
from aapo.runs.warning_log import failure_cause
from aapo.utils.console import escape_control_characters, pluralise
from aapo.utils.paths import user_path

_RECENT_STEPS = 10
_MAX_SUGGESTED_RUNS = 10


def describe_status(run: str) -> str:
    """Return the text of `aapo status`: the state, progress, scores, checkpoints and warnings of the run in a folder.

    Nothing is written. Raise if the folder holds no run, unless the run is in its warm start or was submitted to Slurm.
    """
    folder = RunFolder(run)
    slurm_job = LaunchFolder(run).slurm_job
    on_slurm = []
    if slurm_job.is_file():
        job_id = slurm_job.read_text()
        on_slurm = [f"It was submitted as Slurm job {job_id}, and goes on by itself if squeue lists that."]
    if not folder.exists():
        if folder.warm_start.exists():
            return _join(_describe_warm_start(folder))
        if on_slurm:
            return f"{folder.path} has not begun. {on_slurm[0]}"
        raise AapoError(_explain_missing_run(folder))
    stored = Run.read(folder.path)
    files = _describe_files(stored, folder) + ([] if stored.is_finished else on_slurm)
    return _join([*_describe_training(stored, folder), files])


def _describe_warm_start(folder: RunFolder) -> list[list[str]]:
    """Return the paragraphs on a run whose main part has not begun. Its whole recipe is not stored yet."""
    return [
        [f"{folder.path} is in its warm start."],
        *_describe_training(Run.read(folder.warm_start.path), folder.warm_start),
        ["If it has stopped, run the same command or script again to go on."],
    ]


def _describe_training(run: Run, folder: RunFolder) -> list[list[str]]:
    """Return the paragraphs on a run's progress, its held-out scores and its warnings. Each is a list of lines."""
    return [
        _describe_progress(run, folder) + _describe_recent_steps(run) + describe_idle_time(run),
        *(describe_scores(run, *first_and_last_rows(run, name)) for name in held_out_names([run])),
        _describe_warnings(run),
    ]


def _join(paragraphs: list[list[str]]) -> str:
    """Return the paragraphs that have any lines as one text, which is safe to print."""
    return escape_control_characters("\n\n".join("\n".join(lines) for lines in paragraphs if lines))


def _explain_missing_run(folder: RunFolder) -> str:
    """Return the error for a path that is no run folder, with any runs that the user may have meant."""
    path = folder.path
    if not path.exists():
        return f"There is no folder {path}. Name the output_dir of a run."
    if (path / MARKER).is_file():
        return f"{path} has no config.yaml, so its run has not begun. If it is starting, try again in a moment."
    nearby = [*path.parents[:2], *sorted(path.glob("*/")), *sorted(path.glob("*/*/"))]
    runs = [str(candidate) for candidate in nearby if RunFolder(candidate).exists()]
    if not runs:
        return f"{path} is not a training run's folder. Name the output_dir of a run."
    more = f", and {len(runs) - _MAX_SUGGESTED_RUNS} more" if len(runs) > _MAX_SUGGESTED_RUNS else ""
    return f"{path} is not a training run's folder. Name one of these: {', '.join(runs[:_MAX_SUGGESTED_RUNS])}{more}."


def _describe_progress(run: Run, folder: RunFolder) -> list[str]:
    """Return the run's state and step, the time that is left, and the cause of any failure."""
    steps, max_steps = len(run.metrics), run.settings["max_steps"]
    lines = [f"{run.path}: {run.state}, step {steps} of {max_steps}"]
    if run.state == "failed":
        lines.append(f"Cause: {run.failure}")
    if run.metrics and not run.is_finished:
        age = _format_duration(time.time() - folder.metrics.stat().st_mtime)
        lines.append(f"The last step was logged {age} ago.")
        # A run that is not running goes back to its newest checkpoint.
        done = steps if run.state == "running" else max(run.checkpoint_steps, default=0)
        if done < max_steps:
            seconds = (max_steps - done) * mean_or_zero(run.metrics[-_RECENT_STEPS:], "step_seconds")
            lines[-1] += f" About {_format_duration(seconds)} of training left."
    return lines


def _describe_recent_steps(run: Run) -> list[str]:
    """Return one line on the last ten steps: their mean reward and the share of samples that had a gradient.

    For a supervised run, the line gives the loss. The list is empty if the run has taken no step.
    """
    recent = run.metrics[-_RECENT_STEPS:]
    if not recent:
        return []
    if run.is_supervised:
        return [f"Last {pluralise(len(recent), 'step')}: loss {mean_or_zero(recent, 'loss'):.3f}"]
    figures = []
    for label, name in [("reward", "sampled_reward"), ("reference", "ref_reward"), ("teacher KL", "teacher_kl")]:
        if values_of(recent, name):
            figures.append(f"{label} {mean_or_zero(recent, name):.3f}")
    with_gradient = fmean(0 if lacks_gradient(row) else 1 - row["zero_advantage"] for row in recent)
    figures.append(f"{with_gradient:.0%} of samples with a gradient")
    return [f"Last {pluralise(len(recent), 'step')}: {', '.join(figures)}"]


def _describe_warnings(run: Run) -> list[str]:
    """Return a line for each of the run's warnings, except its failure, which `_describe_progress` shows."""
    failures = {row["kind"] for row in run.warnings if failure_cause(row)}
    texts = [text for kind, text in warnings_by_kind(run).items() if kind not in failures]
    return [text if text.startswith("Warning") else f"Warning: {text[0].lower()}{text[1:]}" for text in texts]


def _describe_files(run: Run, folder: RunFolder) -> list[str]:
    """Return lines on the checkpoints, the trained model, resuming and the report."""
    newest = max(run.checkpoint_steps, default=0)
    lines = describe_allowed_changes(run)
    lines.append(f"The newest checkpoint is step {newest}." if newest else "There is no checkpoint.")
    lines += describe_final_step(run) or describe_best_checkpoint(run)
    if run.is_finished:
        lines += [f"The model is in {model}" for model in (folder.final, folder.adapter) if model.exists()][:1]
    else:
        lines.append(_describe_resuming(run, folder))
    if folder.report.exists():
        lines.append(f"The report is {folder.report}")
    else:
        lines.append(f"To write the report: {shlex.join(['aapo', 'report', str(folder.path.absolute())])}")
    return lines


def _describe_resuming(run: Run, folder: RunFolder) -> str:
    """Return a sentence with the command or the script that resumes the run, or restarts it if it has no checkpoint."""
    purpose = "To resume it" if run.checkpoint_steps else "To start it again"
    if run.state == "running":
        purpose = "To resume it if it stops"
    if any(folder.path.glob("checkpoint-*")) or (folder.path / "log_history.jsonl").exists():  # aapo.trl writes these.
        return f"{purpose}, run its script again with train(resume_from_checkpoint={bool(run.checkpoint_steps)})."
    sources = [
        run.settings[name]
        for name in ("dataset", "eval_dataset", "reward_funcs", "tools", "environment_factory", "agent")
    ]
    if is_only_in_python(sources):
        return f"{purpose}, run its Python script again, since its data or functions exist only there."
    command = ["aapo", "train", str(folder.config.absolute())]
    if user_path(run.settings["output_dir"]).resolve() != folder.path.resolve():  # The folder was moved or copied.
        command += ["--output-dir", str(folder.path.absolute())]
    return f"{purpose}: {shlex.join(command)}"


def _format_duration(seconds: float) -> str:
    """Return a duration in the largest unit of which it has at least two."""
    for unit, size in [("day", 86400), ("hour", 3600), ("minute", 60)]:
        if seconds >= 2 * size:
            return pluralise(round(seconds / size), unit)
    return pluralise(max(1, round(seconds)), "second")
