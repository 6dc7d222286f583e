"""`aapo report`: writing one self-contained HTML file.

This module gathers the data and embeds it in page.html as JSON. The scripts beside it then draw that data.
"""

import json
import time
from collections.abc import Sequence
from importlib.metadata import PackageNotFoundError, distribution
from importlib.resources import files
from itertools import cycle
from pathlib import Path
from typing import Any

from aapo.errors import AapoError
from aapo.reporting.arms import Arms, group_into_arms
from aapo.reporting.charts import dataset_charts, logged_charts, score_charts, training_charts
from aapo.reporting.figures import COLOURS
from aapo.reporting.overview import summarise_evaluation, summarise_held_out_sets, summarise_warnings
from aapo.reporting.reward_logs import logged_columns
from aapo.reporting.runs import Rows, Run, read_runs_and_evaluations
from aapo.reporting.summary import describe_allowed_changes, describe_final_step
from aapo.runs.folder import RunFolder
from aapo.utils.console import notice_once
from aapo.utils.storage import read_jsonl, write_atomically

# These limit the rollouts that the page embeds.
_MAX_ROLLOUT_BYTES = 12_000_000  # This counts the size of the rollout files, over all runs.
_MAX_ROLLOUT_STEPS = 200  # This is for each run.
_MAX_ROLLOUT_RUNS = 30

_SCRIPTS = ["page.js", "overview.js", "charts.js", "rollouts.js"]
_SIGNATURE = b'<meta name="generator" content="aapo">'
_GROUP_FIELDS = ["question", "answer", "dataset", "ref_rewards"]
_SAMPLE_FIELDS = ["completion", "finished", "reward", "ref_completion", "group_advantage", "margin", "advantage"]
_SAMPLE_FIELDS += ["messages", "ref_messages", "reused", "agent_error", "teacher_advantage", "hint_tokens"]


def write_report(paths: Sequence[str | Path], output: Path) -> None:
    """Write the report of all runs and evaluations under `paths`. Raise if `output` exists and is not a report."""
    _check_output(output)
    runs, evaluations = read_runs_and_evaluations(paths)
    write_atomically(output, _render_page(_page_data(group_into_arms(runs), evaluations)))


def refresh_report(folder: RunFolder, *, is_running: bool = True) -> None:
    """Write the report of the run that this process is training. Without `is_running`, it is shown as having ended.

    An `AapoError`, such as for a missing plotly, is printed instead of raised, so that the run goes on.
    """
    try:
        _check_output(folder.report)
        arms = group_into_arms([Run.read(folder.path, is_running=is_running)])
        write_atomically(folder.report, _render_page(_page_data(arms, [])))
    except AapoError as error:
        notice_once(str(error))


def _check_output(output: Path) -> None:
    """Raise if the path is a folder, or a file that is not an earlier report and so must not be overwritten."""
    if output.is_dir() or (output.exists() and _SIGNATURE not in output.read_bytes()[:500]):
        raise AapoError(f"{output} exists and is not a report. Set output to a new file.")


def _page_data(arms: Arms, evaluations: Rows) -> dict[str, Any]:
    """Return everything that the page shows. Its scripts know this as `data`."""
    with_rollouts = [run for runs in arms.values() for run in runs[: max(1, _MAX_ROLLOUT_RUNS // len(arms))]]
    return {
        "written": time.strftime("%Y-%m-%d %H:%M:%S %Z"),
        "evaluations": [summarise_evaluation(results) for results in evaluations],
        "held_out": summarise_held_out_sets(arms),
        "warnings": summarise_warnings(arms),
        "arms": [_describe_arm(label, runs, colour) for (label, runs), colour in zip(arms.items(), cycle(COLOURS))],
        "runs": [_read_rollouts(run, _MAX_ROLLOUT_BYTES // len(with_rollouts)) for run in with_rollouts],
        "training": [figure for figure in training_charts(arms) if figure["data"]],
        "datasets": [figure for figure in dataset_charts(arms) if figure["data"]],
        "logged": [figure for figure in logged_charts(arms) if figure["data"]],
        "scores": [figure for figure in score_charts(arms, evaluations) if figure["data"]],
    }


def _render_page(data: dict[str, Any]) -> str:
    """Return page.html with the data, Plotly and our scripts inlined."""
    assets = files("aapo.reporting")
    embedded = json.dumps(data).replace("<", "\\u003c")  # Without "<", nothing in the data can close its element.
    scripts = [
        f'<script type="application/json" id="data">{embedded}</script>',
        f"<script>{_read_plotly_script()}</script>",
        *(f"<script>{(assets / name).read_text(encoding='utf-8')}</script>" for name in _SCRIPTS),
    ]
    template = (assets / "page.html").read_text(encoding="utf-8")
    return template.replace("<!-- scripts -->", "\n".join(scripts))


def _read_plotly_script() -> str:
    """Return plotly.js from the installed package. The charts need nothing else, so plotly is never imported."""
    try:
        script = distribution("plotly").locate_file("plotly/package_data/plotly.min.js")
    except PackageNotFoundError:
        raise AapoError("The report needs plotly. Install it, and run 'aapo report' on the run's folder.") from None
    return Path(str(script)).read_text(encoding="utf-8")


def _describe_arm(label: str, runs: Sequence[Run], colour: str) -> dict[str, Any]:
    """Return an arm's label and colour, and where each of its runs stands."""
    return {
        "label": label,
        "colour": colour,
        "dynamic_sampling": runs[0].settings["dynamic_sampling"],
        "runs": [
            {
                "path": str(run.path),
                "steps": len(run.metrics),
                "max_steps": run.settings["max_steps"],
                "state": run.state,
                "changes": describe_allowed_changes(run),
                "checkpoints": describe_final_step(run),
            }
            for run in runs
        ],
    }


def _read_rollouts(run: Run, max_bytes: int) -> dict[str, Any]:
    """Return the run's entry in the page's data, with the rollouts of evenly spaced steps.

    It has as many steps as fit in `max_bytes` of rollout files, but at most 200, and always the newest.
    """
    paths = sorted(run.path.glob("rollouts/step-*.jsonl"))
    largest_size = max([1, *(path.stat().st_size for path in paths)])
    count = min(len(paths), max(1, max_bytes // largest_size), _MAX_ROLLOUT_STEPS)
    offsets_from_end = [index * (len(paths) - 1) // max(1, count - 1) for index in range(count)]
    shown = [paths[-1 - offset] for offset in reversed(offsets_from_end)]
    return {
        "path": str(run.path),
        "is_supervised": run.is_supervised,
        "logged": len(paths),
        "rollouts": [{"step": int(path.stem.removeprefix("step-")), "groups": _read_groups(path)} for path in shown],
    }


def _read_groups(path: Path) -> list[dict[str, Any]]:
    """Read one step's rollout file as a list of groups, each with its question and its samples."""
    groups: dict[int, dict[str, Any]] = {}
    for row in read_jsonl(path):
        if row["group"] not in groups:
            groups[row["group"]] = {**{name: row.get(name) for name in _GROUP_FIELDS}, "samples": []}
        sample = {name: row.get(name) for name in _SAMPLE_FIELDS}
        groups[row["group"]]["samples"].append({**sample, "details": _sample_details(row)})
    return list(groups.values())


def _sample_details(row: dict[str, Any]) -> list[tuple[str, Any]]:
    """Return the parts of a sample's reward that applied, if it has several, and what the rewards logged for it."""
    parts = row["rewards"] if len(row["rewards"]) > 1 else {}
    applied = [(f"rewards/{name}", round(value, 3)) for name, value in parts.items() if value is not None]
    return applied + list(logged_columns(row).items())
