"""An evaluation's folder: its settings, every sample, and the results."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

from aapo.errors import AapoError
from aapo.utils.paths import user_path
from aapo.utils.storage import append_rows, check_folder, json_lines, read_rows, write_atomically

FORMAT_VERSION = 1
MARKER = "eval.json"

Groups = dict[int, list[dict[str, Any]]]


class EvalFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = user_path(path)

    def record(self) -> dict[str, Any]:
        check_folder(self.path, MARKER, FORMAT_VERSION)
        return json.loads((self.path / MARKER).read_bytes())

    def predates_cut_off_rule(self) -> bool:
        return (self.path / MARKER).is_file() and self._begun().get("predates_cut_off_rule", False)

    def reader_version(self) -> int | None:
        """That of the samples in the folder, if it has any. The first release's is found by the problems it gives."""
        begun = self._begun() if (self.path / MARKER).is_file() else {}
        return begun["settings"].get("reader_version", 2) if "settings" in begun else None

    def begin(
        self, decisive: dict[str, Any], problems: dict[str, str], settings: dict[str, Any], defaults: dict[str, Any]
    ) -> None:
        """`problems` holds each benchmark's fingerprint; more may be added. `defaults` stand for absent settings."""
        stored, decisive = self._begun(), {**decisive, "grade_truncated": settings["grade_truncated"]}
        before, now = ({**defaults, **each} for each in (stored.get("identity", decisive), decisive))
        known = stored.get("problems", {})
        changes = [f"{name} ({before[name]!r} -> {now[name]!r})" for name in before if before[name] != now[name]]
        changes += [f"the problems of {name}" for name in problems if known.get(name, problems[name]) != problems[name]]
        if changes:
            raise AapoError(
                f"{self.path} holds an evaluation with other settings: {'; '.join(changes)}. "
                "Change them back to resume it, or set a new output_dir."
            )
        record = {"format_version": FORMAT_VERSION, "identity": decisive, "problems": {**known, **problems}}
        record["predates_cut_off_rule"] = stored.get("predates_cut_off_rule", False)
        write_atomically(self.path / MARKER, json.dumps({**record, "settings": settings}, indent=2))

    def finished(self, name: str, samples: int) -> Groups:
        """The problems that have all their samples."""
        groups: Groups = defaultdict(list)
        for row in read_rows(self._samples(name)):
            groups[row["problem"]].append(row)
        return {index: groups[index] for index in sorted(groups) if len(groups[index]) == samples}

    def rewrite(self, name: str, groups: Groups) -> None:
        write_atomically(self._samples(name), json_lines(row for index in sorted(groups) for row in groups[index]))

    def append(self, name: str, rows: list[dict[str, Any]]) -> None:
        append_rows(self._samples(name), rows)

    def write_results(self, results: dict[str, Any]) -> None:
        write_atomically(self.path / "results.json", json.dumps(results, indent=2) + "\n")

    def _begun(self) -> dict[str, Any]:
        """The record, if anything has been sampled under it."""
        stored = self.record() if any(self.path.glob("samples/*.jsonl")) else {}
        if "identity" in stored and "grade_truncated" not in stored["identity"]:
            stored["identity"]["grade_truncated"], stored["predates_cut_off_rule"] = "any", True
        return stored

    def _samples(self, name: str) -> Path:
        return self.path / "samples" / f"{name}.jsonl"
