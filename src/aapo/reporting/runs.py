"""Reading run folders and evaluation folders for a report. A run may still be in progress."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from aapo.algorithms.presets import PRESETS
from aapo.config.training import TrainSettings
from aapo.errors import AapoError
from aapo.reporting.no_gradient import values_of
from aapo.runs.compat.held_out_rows import read_held_out_rows
from aapo.runs.folder import FORMAT_VERSION, MARKER, RunFolder, list_checkpoints
from aapo.runs.warning_log import failure_cause
from aapo.utils.paths import user_path
from aapo.utils.storage import check_output_folder, read_jsonl

Rows = list[dict[str, Any]]
State = Literal["running", "stopped", "failed", "finished"]


@dataclass(frozen=True)
class Run:
    """The settings and logs of one training run, as they are on disk."""

    path: Path
    settings: dict[str, Any]
    metrics: Rows
    evals: Rows
    # This is the step whose weights were exported, once the run has reached max_steps or a callback has stopped it.
    final_step: int | None = None
    warnings: Rows = field(default_factory=list)  # The run printed these while it trained.
    allowed_changes: Rows = field(default_factory=list)
    checkpoint_steps: list[int] = field(default_factory=list)
    is_running: bool = False

    @classmethod
    def read(cls, path: Path, *, is_running: bool | None = None) -> "Run":
        """Read a run folder, or raise if this release cannot read its format.

        If `is_running` is None, the run counts as running if a process holds the folder's lock.
        """
        check_output_folder(path, MARKER, FORMAT_VERSION)
        if is_running is None:  # This comes first, or a run that ends meanwhile would seem stopped.
            is_running = _is_locked(path)
        folder = RunFolder(path)
        metrics = read_jsonl(folder.metrics)
        return cls(
            path,
            TrainSettings.from_dict(folder.recipe()).model_dump(),
            metrics,
            read_held_out_rows(folder),
            final_step=folder.final_step() if folder.is_finished(metrics[-1]["step"] if metrics else 0) else None,
            warnings=read_jsonl(folder.warnings),
            allowed_changes=folder.read_record().get("allowed_changes", []),
            checkpoint_steps=list(list_checkpoints(folder.checkpoints)),
            is_running=is_running,
        )

    @property
    def is_finished(self) -> bool:
        """Whether the run has finished and exported its model. This is false for one that failed or was interrupted."""
        return self.final_step is not None

    @property
    def failure(self) -> str | None:
        """The error that stopped the run the last time that it was started, or None if there was none."""
        return next(filter(None, map(failure_cause, self.warnings)), None)

    @property
    def state(self) -> State:
        """Whether the run is "finished", "failed" with an error, "running", or "stopped" early without an error."""
        if self.is_finished:
            return "finished"
        if self.failure:
            return "failed"
        return "running" if self.is_running else "stopped"

    @property
    def is_supervised(self) -> bool:
        return PRESETS[self.settings["algorithm"]].is_supervised

    @property
    def seed(self) -> int:
        return self.settings["seed"]

    def metric_values(self, name: str) -> list[float]:
        """Return a metric's value at each step that has one."""
        return values_of(self.metrics, name)

    def evals_on(self, set_name: str) -> Rows:
        """Return the rows of evals.jsonl for one held-out set, oldest first."""
        return [row for row in self.evals if row["name"] == set_name]


def held_out_names(runs: Sequence[Run]) -> list[str]:
    """Return the name of each held-out set that any of the runs has scored, in order of first appearance."""
    return list(dict.fromkeys(row["name"] for run in runs for row in run.evals))


def benchmark_rows(results: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Return each benchmark's scores by its name, from the content of a results.json or from its "against" entry.

    If the paper's five benchmarks were averaged, that average is included as one more benchmark.
    """
    return results["benchmarks"] | ({"average of the five": results["average"]} if results.get("average") else {})


def read_runs_and_evaluations(paths: Sequence[str | Path]) -> tuple[list[Run], Rows]:
    """Return the runs, and the results of the finished evaluations, in these folders or up to two levels below.

    Raise if one of the paths holds neither.
    """
    from aapo.runs.evaluations import EvalFolder  # It loads torch, which `aapo status` need not wait for.

    runs: dict[Path, Run] = {}
    evaluations: dict[Path, dict[str, Any]] = {}
    for given in paths:
        root = user_path(given)
        candidates = [root, *sorted(root.glob("*/")), *sorted(root.glob("*/*/"))]
        run_paths = [path for path in candidates if RunFolder(path).exists()]
        finished = [folder for folder in map(EvalFolder, candidates) if folder.exists() and folder.results.is_file()]
        if not (run_paths or finished):
            raise AapoError(f"{given} holds no run and no finished evaluation. Name the output_dir of one.")
        runs |= {path.resolve(): Run.read(path) for path in run_paths}
        evaluations |= {folder.path.resolve(): folder.read_results() for folder in finished}
    return list(runs.values()), list(evaluations.values())


def _is_locked(folder: Path) -> bool:
    """Return whether a process holds the lock of `lock_output_folder`. This writes nothing, and never waits."""
    try:
        with (folder / ".lock").open("rb") as lock:
            if sys.platform == "win32":
                lock.read(1)  # Windows refuses to read a byte that is locked.
            else:
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)  # It is shared, so two readers do not see each other.
    except FileNotFoundError:
        return False
    except OSError:  # On a file system that has no locks, the file exists only while it is held.
        return True
    return False
