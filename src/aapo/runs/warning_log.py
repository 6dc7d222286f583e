"""A run's warnings, kept in warnings.jsonl for its report."""

import re
from typing import Any

from aapo.runs.folder import RunFolder
from aapo.utils.storage import append_jsonl

_FAILURE = re.compile(r"the run stopped after step \d+\. (?P<cause>.*)", re.DOTALL)


def failure_cause(warning: dict[str, Any]) -> str | None:
    """Return the error that ended the run, if this row of warnings.jsonl records one."""
    match = _FAILURE.fullmatch(warning["text"])
    return match["cause"] if match else None


class WarningLog:
    """Holds warnings until they are written, because the first ones come before there is a run folder."""

    def __init__(self) -> None:
        self._seen: set[str] = set()
        self._unwritten: list[dict[str, str]] = []

    def add(self, text: str, kind: str | None = None) -> None:
        """Add a warning, unless it is a repeat. Of several warnings of one `kind`, the report shows only one."""
        if text not in self._seen:
            self._seen.add(text)
            self._unwritten.append({"kind": kind or text, "text": text})

    def write(self, folder: RunFolder, step: int) -> bool:
        """Append the unwritten warnings to the run's warnings.jsonl, and return whether there were any.

        Warnings that are written with step 0 are about the start, and are removed when the run is next started.
        """
        new = self._unwritten
        self._unwritten = []
        if new:
            append_jsonl(folder.warnings, [{"step": step, **warning} for warning in new])
        return bool(new)

    def write_failure(self, folder: RunFolder, step: int, cause: object) -> None:
        """Write the unwritten warnings, and then the error that ended the run, which the next start removes."""
        self.write(folder, step)
        self.add(f"the run stopped after step {step}. {cause}")
        self.write(folder, step=0)
