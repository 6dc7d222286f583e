"""Reading run folders and evaluation folders for a report. A run may still be in progress."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aapo.config.training import TrainSettings
from aapo.errors import AapoError
from aapo.runs import evaluations as eval_folder
from aapo.runs import folder as run_folder
from aapo.utils.paths import user_path
from aapo.utils.storage import check_output_folder, read_jsonl

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Run:
    """The settings and logs of one training run, as they are on disk."""

    path: Path
    settings: dict[str, Any]
    metrics: Rows
    evals: Rows
    has_ended: bool = False  # The run reached max_steps, or a callback stopped it.
    warnings: Rows = field(default_factory=list)  # The run printed these while it trained.

    @classmethod
    def read(cls, path: Path) -> "Run":
        """Read a run folder, or raise if this release cannot read its format."""
        check_output_folder(path, run_folder.MARKER, run_folder.FORMAT_VERSION)
        folder = run_folder.RunFolder(path)
        settings = TrainSettings.from_dict(folder.recipe()).model_dump()
        metrics = read_jsonl(folder.metrics)
        has_ended = folder.is_finished(metrics[-1]["step"] if metrics else 0)
        return cls(path, settings, metrics, read_jsonl(folder.evals), has_ended, read_jsonl(folder.warnings))

    @property
    def seed(self) -> int:
        return self.settings["seed"]

    def metric_values(self, name: str) -> list[float]:
        """Return a metric's value at each step that has one."""
        return [row[name] for row in self.metrics if row.get(name) is not None]

    def evals_on(self, set_name: str) -> Rows:
        """Return the rows of evals.jsonl for one held-out set, oldest first."""
        return [row for row in self.evals if row["name"] == set_name]


def held_out_names(runs: Sequence[Run]) -> list[str]:
    """Return the name of each held-out set that any of the runs has scored, in order of first appearance."""
    return list(dict.fromkeys(row["name"] for run in runs for row in run.evals))


def read_runs_and_evaluations(paths: Sequence[str | Path]) -> tuple[list[Run], Rows]:
    """Return the runs, and the results of the finished evaluations, in these folders or up to two levels below."""
    runs: dict[Path, Run] = {}
    evaluations: dict[Path, dict[str, Any]] = {}
    for given in paths:
        path = user_path(given)
        candidates = [path, *sorted(path.glob("*/")), *sorted(path.glob("*/*/"))]
        folders = [folder for folder in candidates if _is_run_or_evaluation(folder)]
        if not folders:
            raise AapoError(f"{given} holds no run and no finished evaluation. Name the output_dir of one.")
        for folder in folders:
            if (folder / run_folder.MARKER).exists():
                runs[folder.resolve()] = Run.read(folder)
            else:
                evaluations[folder.resolve()] = _read_evaluation_results(folder)
    return list(runs.values()), list(evaluations.values())


def _is_run_or_evaluation(folder: Path) -> bool:
    required_files = [(run_folder.MARKER, "config.yaml"), (eval_folder.MARKER, "results.json")]
    return any(all((folder / name).is_file() for name in names) for names in required_files)


def _read_evaluation_results(folder: Path) -> dict[str, Any]:
    check_output_folder(folder, eval_folder.MARKER, eval_folder.FORMAT_VERSION)
    try:
        return json.loads((folder / "results.json").read_bytes())
    except ValueError:
        raise AapoError(f"{folder / 'results.json'} is damaged. Run that evaluation again.") from None
