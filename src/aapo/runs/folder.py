"""The run folder: its settings, the record of its job, and its logs."""

import json
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from aapo.runs.changes import Fingerprints, changed_rewards
from aapo.runs.compat import template_date
from aapo.utils.console import notice
from aapo.utils.paths import user_path
from aapo.utils.storage import PARTIAL, append_rows, json_lines, read_rows, write_atomically
from aapo.utils.text import read_text
from aapo.utils.yaml_files import dump_recipe, parse_recipe

FORMAT_VERSION = 3
MARKER = "run.json"


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = user_path(path)
        self.config, self.metrics = self.path / "config.yaml", self.path / "metrics.jsonl"
        self.evals, self.checkpoints = self.path / "evals.jsonl", self.path / "checkpoints"
        self.report, self.warnings = self.path / "report.html", self.path / "warnings.jsonl"
        self.final, self.adapter = self.path / "final", self.path / "adapter"

    def exists(self) -> bool:
        return (self.path / MARKER).is_file() and self.config.is_file()

    def has_begun(self) -> bool:
        return self.config.exists() and (any(self.checkpoints.glob("step-*")) or bool(read_rows(self.metrics)))

    def is_of_first_release(self) -> bool:
        """Whether it is yet to be migrated."""
        return self._record().get("format_version") == 1 and self.has_begun()

    def carried(self) -> dict[str, Any]:
        """The settings that keep a run of an earlier release as it began, though its command names none of them."""
        if self.is_of_first_release():
            return dict(template_date.SETTINGS)
        record = self._record()
        if record.get("format_version") == 2 and "carried" not in record and self.has_begun():
            return {"reader_version": parse_recipe(read_text(self.config), str(self.config)).get("reader_version", 2)}
        return record.get("carried", {})

    def is_outdated(self) -> bool:
        return self._record().get("format_version") != FORMAT_VERSION

    def carried_from(self, recipe: dict[str, Any]) -> dict[str, Any]:
        """The recipe's values of the settings that this run carries."""
        names = template_date.CARRIED if self.is_of_first_release() else self.carried()
        return {name: recipe[name] for name in names}

    def recipe(self) -> dict[str, Any]:
        """The stored settings. One that is newer than the folder is absent, unless it is carried."""
        return {**self.carried(), **parse_recipe(read_text(self.config), str(self.config))}

    def fingerprints(self) -> Fingerprints:
        return self._record().get("fingerprints", {})

    def record_job(self, recipe: dict[str, Any], fingerprints: Fingerprints, step: int) -> None:
        """Write the settings and the fingerprints. This is also the migration from earlier formats."""
        record = {"format_version": FORMAT_VERSION, "fingerprints": fingerprints}
        if self.has_begun():
            allowed = self._record().get("allowed_changes", [])
            if edits := self.edits(fingerprints):
                allowed.append({"after_step": step, "changed": edits})
            record["allowed_changes"], record["held_out"] = allowed, self._record().get("held_out", {})
        if self.carried():
            record["carried"] = self.carried_from(recipe)
        write_atomically(self.path / MARKER, json.dumps(record))
        write_atomically(self.config, dump_recipe({**recipe, "allow_changes": False}))  # it is given for one start

    def was_edited_since(self, step: int) -> bool:
        """Whether the data or a reward has changed since the checkpoint of that step was written."""
        return any(change["after_step"] >= step for change in self._record().get("allowed_changes", []))

    def rewind(self, step: int) -> None:
        """Take the logs back to `step`."""
        for log in (self.metrics, self.evals):
            if log.exists():
                write_atomically(log, json_lines(row for row in read_rows(log) if step and row["step"] <= step))
        if self.warnings.exists():
            kept = [row for row in read_rows(self.warnings) if 0 < row["step"] <= step]
            write_atomically(self.warnings, json_lines(kept))
        for path in [*self.path.glob("rollouts/step-*"), *self.path.glob("evals/step-*")]:
            number = path.name.split(".")[0].split("-")[1]
            if path.name.endswith(PARTIAL) or (number.isdigit() and int(number) > step):
                path.unlink()

    def set_changed_evals_aside(self, fingerprints: dict[str, str]) -> None:
        """Scores of a held-out set that has changed since get a name of their own, so that none is compared across."""
        known, rows = self._record().get("held_out", {}), read_rows(self.evals)
        names = {row["name"] for row in rows}
        for name in sorted(names & {name for name, now in fingerprints.items() if known.get(name, now) != now}):
            aside = next(new for number in count(1) if (new := f"{name}-earlier-{number}") not in names)
            for row in (row for row in rows if row["name"] == name):
                samples, row["name"] = self.eval_samples(row), aside
                with suppress(FileNotFoundError):
                    samples.rename(self.eval_samples(row))
            write_atomically(self.evals, json_lines(rows))
            notice(f"The held-out set {name}, or how it is scored, has changed. Its old scores are now {aside}.")
        write_atomically(self.path / MARKER, json.dumps({**self._record(), "held_out": known | fingerprints}))

    def is_finished(self, steps: int) -> bool:
        """Whether the model on disk was exported at that step."""
        return self._record().get("exported_step") == steps

    def mark_finished(self, steps: int) -> None:
        write_atomically(self.path / MARKER, json.dumps({**self._record(), "exported_step": steps}))

    def write_rollouts(self, step: int, rows: Iterable[dict[str, Any]]) -> None:
        write_atomically(self.path / "rollouts" / f"step-{step:06d}.jsonl", json_lines(rows), durable=False)

    def write_eval(self, summary: dict[str, Any], rows: list[dict[str, Any]]) -> None:
        write_atomically(self.eval_samples(summary), json_lines(rows))
        if summary["name"] not in self.evaluated(summary["step"]):
            append_rows(self.evals, [summary])

    def eval_samples(self, summary: dict[str, Any]) -> Path:
        return self.path / "evals" / f"step-{summary['step']:06d}-{summary['name']}.jsonl"

    def evaluated(self, step: int) -> set[str]:
        return {row["name"] for row in read_rows(self.evals) if row["step"] == step}

    def _record(self) -> dict[str, Any]:
        with suppress(FileNotFoundError, NotADirectoryError, ValueError, TypeError):  # check_folder speaks of these
            return dict(json.loads((self.path / MARKER).read_bytes()))
        return {}

    def edits(self, fingerprints: Fingerprints, cause: str | None = None) -> list[str]:
        """What differs in the data and the rewards. Format 1 kept no fingerprint of a reward."""
        stored = self._record().get("fingerprints", fingerprints)
        edits = [cause or "the content of dataset"] * (stored["dataset"] != fingerprints["dataset"])
        return edits if self.is_of_first_release() else edits + changed_rewards(stored, fingerprints)
