"""A run's warnings, kept in warnings.jsonl for its report."""

from aapo.runs.folder import RunFolder
from aapo.utils.storage import append_jsonl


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
        """Append the unwritten warnings to the run's log, and return whether there were any.

        Step 0 is for warnings about the start, which the next start replaces.
        """
        new = self._unwritten
        self._unwritten = []
        if new:
            append_jsonl(folder.warnings, [{"step": step, **warning} for warning in new])
        return bool(new)
