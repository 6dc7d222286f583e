"""The run folder: its settings (config.yaml), the record of its job (run.json), and its logs.

The modules that compare fingerprints load torch. They are imported late, so that reading a folder is quick.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aapo.data.io.sources import IN_MEMORY
from aapo.runs.compat.carried_settings import carried_values, read_carried
from aapo.runs.compat.run_format_1 import fill_in_reward_fingerprints
from aapo.utils.console import notice
from aapo.utils.paths import user_path
from aapo.utils.storage import PARTIAL_SUFFIX, append_jsonl, read_jsonl, to_jsonl, write_atomically
from aapo.utils.text import read_text
from aapo.utils.yaml_files import dump_recipe, parse_recipe

if TYPE_CHECKING:
    from aapo.runs.fingerprints import Fingerprints

FORMAT_VERSION = 4
MARKER = "run.json"  # This file marks a folder as a run folder.


def is_only_in_python(value: object) -> bool:
    """Return whether a value of config.yaml stands in for data or a function that existed only in a script."""
    return any(placeholder in str(value) for placeholder in (IN_MEMORY, "<python>:"))


def list_checkpoints(folder: Path) -> dict[int, Path]:
    """Return the path of each checkpoint in a run's checkpoints/ by its step, oldest first."""
    paths = {path.name.removeprefix("step-"): path for path in folder.glob("step-*")}
    return {int(step): paths[step] for step in sorted(filter(str.isdigit, paths), key=int)}


class RunFolder:
    """Reads and writes the files of one training run. The folder need not exist yet."""

    def __init__(self, path: str | Path) -> None:
        self.path = user_path(path)
        self.config = self.path / "config.yaml"
        self.metrics = self.path / "metrics.jsonl"
        self.evals = self.path / "evals.jsonl"
        self.warnings = self.path / "warnings.jsonl"
        self.report = self.path / "report.html"
        self.checkpoints = self.path / "checkpoints"
        self.final = self.path / "final"
        self.adapter = self.path / "adapter"

    @property
    def warm_start(self) -> RunFolder:
        """The folder of the supervised run that comes first if `warm_start_steps` is set."""
        return RunFolder(self.path / "warm_start")

    def exists(self) -> bool:
        """Return whether the folder holds a run's run.json and config.yaml."""
        return (self.path / MARKER).is_file() and self.config.is_file()

    def has_begun(self) -> bool:
        """Return whether the run has logged a step or saved a checkpoint."""
        return self.config.exists() and (any(self.checkpoints.glob("step-*")) or bool(read_jsonl(self.metrics)))

    def read_record(self) -> dict[str, Any]:
        """Return the content of run.json, or an empty dict if it is missing or damaged (see `check_output_folder`)."""
        with suppress(FileNotFoundError, NotADirectoryError, ValueError, TypeError):
            return dict(json.loads((self.path / MARKER).read_bytes()))
        return {}

    def read_config(self) -> dict[str, Any]:
        """Return the content of config.yaml."""
        return parse_recipe(read_text(self.config), str(self.config))

    def recipe(self) -> dict[str, Any]:
        """Return the settings that the run was last started with. One that was added to aapo since may be missing."""
        return {**read_carried(self), **self.read_config()}

    def fingerprints(self) -> Fingerprints:
        """Return the stored fingerprints of the model, the data and the rewards."""
        return self.read_record().get("fingerprints", {})

    def record_job(
        self, recipe: dict[str, Any], fingerprints: Fingerprints, step: int, rate_change: str | None = None
    ) -> None:
        """Write config.yaml and run.json for a run that starts after `step`. This clears the mark of `mark_finished`.

        If the run has begun, any edit of the data or the rewards is added to `allowed_changes` in run.json. So is
        `rate_change`, which describes a change of the learning rate.
        """
        from aapo.runs.compat.bytecode_rewards import upgrade_held_out

        record = {"format_version": FORMAT_VERSION, "fingerprints": fingerprints}
        if self.has_begun():
            stored = self.read_record()
            allowed = stored.get("allowed_changes", [])
            if edits := self.describe_edits(fingerprints):
                allowed.append({"after_step": step, "changed": edits})
            if rate_change:
                allowed.append({"after_step": step, "changed": [rate_change], "learning_rate": recipe["learning_rate"]})
            held_out = upgrade_held_out(stored.get("held_out", {}), fingerprints)
            record |= {"allowed_changes": allowed, "held_out": held_out}
        if carried := carried_values(self, recipe):
            record["carried"] = carried
        write_atomically(self.path / MARKER, json.dumps(record))
        # allow_changes holds for one start only, so it is stored as off.
        write_atomically(self.config, dump_recipe({**recipe, "allow_changes": False}))

    def describe_edits(self, fingerprints: Fingerprints, data_change: str | None = None) -> list[str]:
        """Return a phrase for each difference between these fingerprints of the data and rewards and the stored ones.

        If the data differs, `data_change` is the phrase for it. It names a changed setting that would explain that.
        """
        from aapo.runs.compat.bytecode_rewards import comparable_fingerprints
        from aapo.runs.fingerprints import describe_reward_changes

        fingerprints = comparable_fingerprints(self, fingerprints)
        stored = fill_in_reward_fingerprints(self, self.read_record().get("fingerprints", fingerprints), fingerprints)
        edits = describe_reward_changes(stored, fingerprints)
        if stored["dataset"] != fingerprints["dataset"]:
            edits.insert(0, data_change or "the content of dataset")
        return edits

    def was_edited_since(self, step: int) -> bool:
        """Return whether the data or a reward has changed since the checkpoint of that step was written."""
        edits = [change for change in self.read_record().get("allowed_changes", []) if "learning_rate" not in change]
        return any(edit["after_step"] >= step for edit in edits)

    def rewind(self, step: int) -> None:
        """Remove everything that was logged after `step`. At step 0, the logs are emptied."""
        for log in (self.metrics, self.evals):
            if log.exists():
                write_atomically(log, to_jsonl(row for row in read_jsonl(log) if step and row["step"] <= step))
        if self.warnings.exists():  # Warnings of step 0 are about the previous start, so they go too.
            kept = [row for row in read_jsonl(self.warnings) if 0 < row["step"] <= step]
            write_atomically(self.warnings, to_jsonl(kept))
        for path in [*self.path.glob("rollouts/step-*"), *self.path.glob("evals/step-*")]:
            number = path.name.split(".")[0].split("-")[1]
            if path.name.endswith(PARTIAL_SUFFIX) or (number.isdigit() and int(number) > step):
                path.unlink()

    def rename_outdated_evals(self, fingerprints: dict[str, str]) -> None:
        """Rename the old scores of each held-out set that has changed, so that no new score is compared with them.

        `fingerprints` holds each set's current fingerprint, and is then stored in run.json. The new name is
        NAME-earlier-N.
        """
        stored = self.read_record().get("held_out", {})
        summaries = read_jsonl(self.evals)
        names = {summary["name"] for summary in summaries}
        changed = {name for name, fingerprint in fingerprints.items() if stored.get(name, fingerprint) != fingerprint}
        for name in sorted(names & changed):
            candidates = (f"{name}-earlier-{number}" for number in count(1))
            new_name = next(candidate for candidate in candidates if candidate not in names)
            for summary in summaries:
                if summary["name"] == name:
                    old_path = self.eval_samples_path(summary)
                    summary["name"] = new_name
                    with suppress(FileNotFoundError):
                        old_path.rename(self.eval_samples_path(summary))
            write_atomically(self.evals, to_jsonl(summaries))
            notice(f"The held-out set {name}, or how it is scored, has changed. Its old scores are now {new_name}.")
        self._update_record(held_out=stored | fingerprints)

    def is_finished(self, steps: int) -> bool:
        """Return whether the trained model on disk was exported after this many steps."""
        return self.read_record().get("exported_step") == steps

    def mark_finished(self, steps: int, best_step: int | None = None) -> None:
        """Record that the trained model was exported after this many steps, from `best_step` if that is given."""
        self._update_record(exported_step=steps, **({"best_step": best_step} if best_step else {}))

    def final_step(self) -> int | None:
        """Return the step whose weights were exported at the end, or None if the run has not finished."""
        record = self.read_record()
        return record.get("best_step") or record.get("exported_step")

    def read_eval_groups(self, summary: dict[str, Any]) -> list[list[dict[str, Any]]]:
        """Return the samples that belong to a row of evals.jsonl, with a list for each problem."""
        rows, size = read_jsonl(self.eval_samples_path(summary)), summary["samples"]
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def write_rollouts(self, step: int, rows: Iterable[dict[str, Any]]) -> None:
        """Write the step's file in rollouts/."""
        write_atomically(self.path / "rollouts" / f"step-{step:06d}.jsonl", to_jsonl(rows), durable=False)

    def write_eval(self, summary: dict[str, Any], rows: list[dict[str, Any]]) -> None:
        """Write a held-out set's samples to evals/, and add its summary to evals.jsonl unless it is already there."""
        write_atomically(self.eval_samples_path(summary), to_jsonl(rows))
        if summary["name"] not in self.sets_scored_at(summary["step"]):
            append_jsonl(self.evals, [summary])

    def eval_samples_path(self, summary: dict[str, Any]) -> Path:
        """Return the path of the samples that belong to a row of evals.jsonl."""
        return self.path / "evals" / f"step-{summary['step']:06d}-{summary['name']}.jsonl"

    def sets_scored_at(self, step: int) -> set[str]:
        """Return the names of the held-out sets that have been scored at this step."""
        return {row["name"] for row in read_jsonl(self.evals) if row["step"] == step}

    def _update_record(self, **entries: object) -> None:
        """Set these entries in run.json, and keep its others."""
        write_atomically(self.path / MARKER, json.dumps(self.read_record() | entries))
