"""An evaluation's folder: the record of its job (eval.json), every sample, and the results."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any, Literal

from aapo.errors import AapoError
from aapo.runs.compat.evaluations import flags_to_keep, upgrade_record, with_grading_rule
from aapo.runs.fingerprints import describe_reward_changes
from aapo.utils.paths import user_path
from aapo.utils.storage import append_jsonl, check_output_folder, read_jsonl, to_jsonl, write_atomically

FORMAT_VERSION = 1
MARKER = "eval.json"  # This file marks a folder as an evaluation's.

SamplesByProblem = dict[int, list[dict[str, Any]]]  # The key is the problem's index in its benchmark.


class EvalFolder:
    """Reads and writes the files of one evaluation. The folder need not exist yet."""

    def __init__(self, path: str | Path) -> None:
        self.path = user_path(path)
        self.results = self.path / "results.json"

    def exists(self) -> bool:
        """Return whether the folder holds an eval.json."""
        return (self.path / MARKER).is_file()

    def read_record(self) -> dict[str, Any]:
        """Return the content of eval.json, or raise if it is damaged or of a newer format."""
        check_output_folder(self.path, MARKER, FORMAT_VERSION)
        return json.loads((self.path / MARKER).read_bytes())

    def read_record_to_resume(self) -> dict[str, Any]:
        """Return the content of eval.json in today's format, or an empty dict if no samples are stored yet."""
        has_samples = self.exists() and any(path.stat().st_size for path in self.path.glob("samples/*.jsonl"))
        return upgrade_record(self.read_record()) if has_samples else {}

    def read_fingerprints(self, kind: Literal["problems", "rewards"]) -> dict[str, str]:
        """Return the stored fingerprint of each benchmark's problems or rewards, or an empty dict if there are none."""
        return self.read_record().get(kind, {}) if self.exists() else {}

    def record_job(
        self,
        identity: dict[str, Any],
        problems: dict[str, str],
        rewards: dict[str, str],
        settings: dict[str, Any],
        defaults: dict[str, Any],
    ) -> None:
        """Write eval.json, or raise if the folder holds samples from other settings, problems or rewards.

        `identity` holds the values that must stay the same for the evaluation to resume, and `defaults` fills in those
        that it lacks. Of `settings`, which is stored, only `grade_truncated` must stay the same. `problems` and
        `rewards` hold a fingerprint for each benchmark, and may name new benchmarks.
        """
        stored = self.read_record_to_resume()
        identity = with_grading_rule(identity, settings)
        before, after = defaults | stored.get("identity", identity), defaults | identity
        known, known_rewards = stored.get("problems", {}), stored.get("rewards", {})
        changes = _describe_changes(before, after)
        changes += [f"the problems of {name}" for name in problems if known.get(name, problems[name]) != problems[name]]
        if not changes:
            changed = [name for name in rewards if known_rewards.get(name, rewards[name]) != rewards[name]]
            changes = [f"what the rewards read in {name}" for name in changed]
        if changes:
            raise AapoError(
                f"{self.path} holds an evaluation with other settings: {'; '.join(changes)}. "
                "Change them back to resume it, or set a new output_dir."
            )
        record = {"format_version": FORMAT_VERSION, "identity": identity, "problems": known | problems}
        record |= {"rewards": known_rewards | rewards, **flags_to_keep(stored), "settings": settings}
        write_atomically(self.path / MARKER, json.dumps(record, indent=2))

    def read_finished(self, benchmark: str, samples_per_problem: int) -> SamplesByProblem:
        """Return the stored samples of each problem that has all of its samples, in the problems' order."""
        groups: SamplesByProblem = defaultdict(list)
        for row in read_jsonl(self._samples_path(benchmark)):
            groups[row["problem"]].append(row)
        return {index: groups[index] for index in sorted(groups) if len(groups[index]) == samples_per_problem}

    def write_samples(self, benchmark: str, groups: SamplesByProblem) -> None:
        """Replace the benchmark's stored samples by these, in the order of the problems."""
        rows = (row for index in sorted(groups) for row in groups[index])
        write_atomically(self._samples_path(benchmark), to_jsonl(rows))

    def append_samples(self, benchmark: str, rows: list[dict[str, Any]]) -> None:
        append_jsonl(self._samples_path(benchmark), rows)

    def write_results(self, results: dict[str, Any]) -> None:
        write_atomically(self.results, json.dumps(results, indent=2) + "\n")

    def read_results(self) -> dict[str, Any]:
        """Return the content of results.json, or raise if it is damaged or of a newer format."""
        check_output_folder(self.path, MARKER, FORMAT_VERSION)
        try:
            return json.loads(self.results.read_bytes())
        except ValueError:
            raise AapoError(f"{self.results} is damaged. Run that evaluation again.") from None

    def _samples_path(self, benchmark: str) -> Path:
        return self.path / "samples" / f"{benchmark}.jsonl"


def _describe_changes(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    """Return a phrase for each value that differs between two evaluations, such as "seed (0 -> 1)"."""
    changed = [name for name in before if before[name] != after[name]]
    changes = [f"{name} ({before[name]!r} -> {after[name]!r})" for name in changed if name != "reward_code"]
    if "reward_code" in changed and "reward_funcs" not in changed:
        changes += describe_reward_changes(before["reward_code"], after["reward_code"])
    return changes
