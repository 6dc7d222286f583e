"""`aapo report`: one HTML file that needs nothing else."""

import json
from collections.abc import Sequence
from importlib.metadata import PackageNotFoundError, distribution
from importlib.resources import files
from itertools import cycle
from pathlib import Path
from typing import Any

from aapo.errors import AapoError
from aapo.reporting.charts import COLOURS, score_charts, training_charts
from aapo.reporting.outcome import outcomes, warnings
from aapo.reporting.runs import Run, find_folders, group_seeds
from aapo.runs.folder import RunFolder
from aapo.utils.console import notice_once
from aapo.utils.storage import read_rows, write_atomically

_ROLLOUT_BYTES = 12_000_000  # of the runs' files, over all runs
_MOST_STEPS, _MOST_BROWSED = 200, 30  # steps of a run, and runs
_SCRIPTS = ["page.js", "outcome.js", "charts.js", "rollouts.js"]
_SIGNATURE = b'<meta name="generator" content="aapo">'
_SAMPLE_FIELDS = ["completion", "finished", "reward", "ref_completion", "group_advantage", "margin", "advantage"]
_SAMPLE_FIELDS += ["messages", "ref_messages", "reused"]


def write_report(paths: Sequence[str | Path], output: Path) -> None:
    if output.is_dir() or (output.exists() and _SIGNATURE not in output.read_bytes()[:500]):
        raise AapoError(f"{output} exists and is not a report. Set output to a new file.")
    runs, results = find_folders(paths)
    groups = group_seeds(runs)
    browsed = [run for seeds in groups.values() for run in seeds[: max(1, _MOST_BROWSED // len(groups))]]
    data = {
        "outcomes": outcomes(groups),
        "warnings": warnings(groups),
        "arms": [_describe_arm(label, seeds, colour) for (label, seeds), colour in zip(groups.items(), cycle(COLOURS))],
        "runs": [_rollouts(run, _ROLLOUT_BYTES // len(browsed)) for run in browsed],
        "training": [figure for figure in training_charts(groups) if figure["data"]],
        "scores": [figure for figure in score_charts(groups, results) if figure["data"]],
    }
    assets = files("aapo.reporting")
    scripts = [
        # With no "<" left, nothing in the data can end its element.
        '<script type="application/json" id="data">' + json.dumps(data).replace("<", "\\u003c") + "</script>",
        f"<script>{_plotly_script()}</script>",
        *(f"<script>{(assets / name).read_text(encoding='utf-8')}</script>" for name in _SCRIPTS),
    ]
    page = (assets / "page.html").read_text(encoding="utf-8")
    write_atomically(output, page.replace("<!-- scripts -->", "\n".join(scripts)))


def refresh_report(folder: RunFolder) -> None:
    """Write a run's own report. The run does not fail for want of it."""
    try:
        write_report([folder.path], folder.report)
    except AapoError as error:
        notice_once(str(error))


def _plotly_script() -> str:
    """The charts need only this file, so plotly itself is never imported."""
    try:
        script = distribution("plotly").locate_file("plotly/package_data/plotly.min.js")
    except PackageNotFoundError:
        raise AapoError("The report needs plotly. Install it, and run 'aapo report' on the run's folder.") from None
    return Path(str(script)).read_text(encoding="utf-8")


def _describe_arm(label: str, runs: Sequence[Run], colour: str) -> dict[str, Any]:
    return {
        "label": label,
        "colour": colour,
        "dynamic_sampling": runs[0].settings["dynamic_sampling"],
        "runs": [
            {
                "path": str(run.path),
                "steps": len(run.metrics),
                "max_steps": run.settings["max_steps"],
                "has_ended": run.has_ended,
            }
            for run in runs
        ],
    }


def _rollouts(run: Run, budget: int) -> dict[str, Any]:
    paths = sorted(run.path.glob("rollouts/step-*.jsonl"))
    largest = max((path.stat().st_size for path in paths), default=1)
    count = max(1, min(len(paths), budget // max(largest, 1), _MOST_STEPS))
    # Evenly spaced, counting back from the newest.
    shown = [paths[-1 - index * (len(paths) - 1) // max(1, count - 1)] for index in range(count)] if paths else []
    return {
        "path": str(run.path),
        "logged": len(paths),
        "rollouts": [{"step": int(path.stem[5:]), "groups": _groups(path)} for path in reversed(shown)],
    }


def _groups(path: Path) -> list[dict[str, Any]]:
    groups: dict[int, dict[str, Any]] = {}
    for row in read_rows(path):
        group = groups.setdefault(row["group"], {name: row[name] for name in ("question", "answer", "ref_rewards")})
        group.setdefault("samples", []).append({name: row.get(name) for name in _SAMPLE_FIELDS})
    return list(groups.values())
