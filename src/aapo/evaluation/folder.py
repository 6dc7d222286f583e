"""An evaluation's folder: its settings, every sample, and the results."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

from aapo.config.evaluation import EvalSettings
from aapo.errors import AapoError
from aapo.storage import append_rows, check_folder, json_lines, read_rows, write_atomically

FORMAT_VERSION = 1
MARKER = "eval.json"

# The settings that decide what is sampled and how it is judged. Resuming needs the same.
DECISIVE = ["dtype", "seed", "system_prompt", "chat_template_kwargs", "temperature", "top_p", "top_k"]
DECISIVE += ["num_generations", "max_prompt_length", "max_completion_length", "limit", "num_fewshot"]
DECISIVE += ["server_url", "server_model", "code_timeout", "code_memory_mb"]

Groups = dict[int, list[dict[str, Any]]]


def identity(settings: EvalSettings, model: str) -> dict[str, Any]:
    return {"model": model, **{name: getattr(settings, name) for name in DECISIVE}}


class EvalFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()

    def record(self) -> dict[str, Any]:
        check_folder(self.path, MARKER, FORMAT_VERSION)
        return json.loads((self.path / MARKER).read_bytes())

    def begin(self, decisive: dict[str, Any], problems: dict[str, str], settings: dict[str, Any]) -> None:
        """`problems` holds each benchmark's fingerprint. Benchmarks may be added to a folder."""
        stored = self.record() if any(self.path.glob("samples/*.jsonl")) else {}
        before, known = stored.get("identity", decisive), stored.get("problems", {})
        changes = [
            f"{name} ({before[name]!r} -> {decisive[name]!r})" for name in before if before[name] != decisive[name]
        ]
        changes += [f"the problems of {name}" for name in problems if known.get(name, problems[name]) != problems[name]]
        if changes:
            raise AapoError(
                f"{self.path} holds an evaluation with other settings: {'; '.join(changes)}. "
                "Change them back to resume it, or set a new output_dir."
            )
        record = {"format_version": FORMAT_VERSION, "identity": decisive, "problems": {**known, **problems}}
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

    def _samples(self, name: str) -> Path:
        return self.path / "samples" / f"{name}.jsonl"
