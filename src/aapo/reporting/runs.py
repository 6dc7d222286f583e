"""Run folders and evaluation folders, read for showing. A run may still be going."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from aapo.algorithms.presets import PRESETS
from aapo.config.training import MAY_CHANGE_ON_RESUME, TrainSettings
from aapo.errors import AapoError
from aapo.runs import evaluations as evaluation
from aapo.runs import folder as run_folder
from aapo.runs.comparisons import arms_in, folder_name
from aapo.utils.paths import user_path
from aapo.utils.storage import check_folder, read_rows

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Run:
    path: Path
    settings: dict[str, Any]
    metrics: Rows
    evals: Rows
    has_ended: bool = False  # at max_steps, or where a callback stopped it
    warnings: Rows = field(default_factory=list)  # those that it printed

    @classmethod
    def read(cls, path: Path) -> "Run":
        check_folder(path, run_folder.MARKER, run_folder.FORMAT_VERSION)
        folder = run_folder.RunFolder(path)
        settings = TrainSettings.checked(folder.recipe()).model_dump()
        metrics = read_rows(folder.metrics)
        has_ended = folder.is_finished(metrics[-1]["step"] if metrics else 0)
        return cls(path, settings, metrics, read_rows(folder.evals), has_ended, read_rows(folder.warnings))

    def values(self, name: str) -> list[float]:
        return [row[name] for row in self.metrics if row.get(name) is not None]

    def choices(self) -> dict[str, Any]:
        """What sets this run apart from another, other than its seed."""
        preset = PRESETS[self.settings["algorithm"]].as_settings()
        decisive = {*self.settings} - MAY_CHANGE_ON_RESUME - {"seed"} | {"model", "dataset", "prompt_template"}
        chosen = {name: value for name, value in self.settings.items() if name in decisive}
        return {name: None if name in preset and preset[name] == value else value for name, value in chosen.items()}


def find_folders(paths: Sequence[str | Path]) -> tuple[list[Run], Rows]:
    """The runs, and the results of the evaluations, at or below these paths."""
    runs: dict[Path, Run] = {}
    results: dict[Path, dict[str, Any]] = {}
    for given in paths:
        path = user_path(given)
        folders = [
            folder for folder in [path, *sorted(path.glob("*/")), *sorted(path.glob("*/*/"))] if _is_ours(folder)
        ]
        if not folders:
            raise AapoError(f"{given} holds no run and no finished evaluation. Name the output_dir of one.")
        for folder in folders:
            if (folder / run_folder.MARKER).exists():
                runs[folder.resolve()] = Run.read(folder)
            else:
                results[folder.resolve()] = _read_results(folder)
    return list(runs.values()), list(results.values())


def _is_ours(folder: Path) -> bool:
    pairs = [(run_folder.MARKER, "config.yaml"), (evaluation.MARKER, "results.json")]
    return any(all((folder / name).is_file() for name in pair) for pair in pairs)


def _read_results(folder: Path) -> dict[str, Any]:
    check_folder(folder, evaluation.MARKER, evaluation.FORMAT_VERSION)
    try:
        return json.loads((folder / "results.json").read_bytes())
    except ValueError:
        raise AapoError(f"{folder / 'results.json'} is damaged. Run that evaluation again.") from None


def group_seeds(runs: Sequence[Run]) -> dict[str, list[Run]]:
    """Runs that differ only in their seed. The first group is the control.

    A comparison's arms keep their order, and their names unless these clash. Other groups are named for what differs.
    """
    places = _places(runs)
    runs = sorted(runs, key=lambda run: (places[run.path], run.settings["seed"]))
    arms = [places[run.path].arm for run in runs]
    is_one_comparison = all(place.source == 0 and place.arm for place in places.values())
    groups: dict[str, list[Run]] = {}
    for run, name in zip(runs, arms if is_one_comparison else _names(_labels(runs), arms), strict=True):
        groups.setdefault(name, []).append(run)
    return groups


class _Place(NamedTuple):
    source: int  # comparisons and lone runs are numbered as they were given
    rank: int
    arm: str  # empty for a lone run


def _places(runs: Sequence[Run]) -> dict[Path, _Place]:
    folders = {run.path: run.path.resolve() for run in runs}
    roots = {folder.parent.parent for folder in folders.values()}
    arms = {root / folder_name(arm): (root, rank, arm) for root in roots for rank, arm in enumerate(arms_in(root))}
    sources: dict[Path, int] = {}
    places = {}
    for path, folder in folders.items():
        root, rank, arm = arms.get(folder.parent, (folder, 0, ""))
        places[path] = _Place(sources.setdefault(root, len(sources)), rank, arm)
    return places


def _names(labels: Sequence[str], arms: Sequence[str]) -> list[str]:
    """A label gives way to its arm's name where the two stand for the very same runs."""
    pairs = set(zip(labels, arms, strict=True))
    uses = Counter(name for pair in pairs for name in set(pair))
    arm_of = {label: arm for label, arm in pairs if arm and uses[label] == uses[arm] == 1}
    return [arm_of.get(label, label) for label in labels]


def _labels(runs: Sequence[Run]) -> list[str]:
    choices = [run.choices() for run in runs]
    differing = [name for own in choices[:1] for name in own if any(other[name] != own[name] for other in choices)]
    named = [name for name in differing if name != "algorithm"]
    return [
        ", ".join([own["algorithm"], *(f"{name}={own[name]}" for name in named if own[name] is not None)])
        for own in choices
    ]
