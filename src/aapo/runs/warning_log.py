"""A run's warnings, kept in warnings.jsonl for its report."""

from aapo.runs.folder import RunFolder
from aapo.utils.storage import append_rows


class WarningLog:
    """It holds them until they are written, because the first ones come before there is a run folder."""

    def __init__(self) -> None:
        self._seen: set[str] = set()
        self._unwritten: list[dict[str, str]] = []

    def add(self, text: str, kind: str | None = None) -> None:
        """Of several warnings of one `kind`, the report shows one."""
        if text not in self._seen:
            self._seen.add(text)
            self._unwritten.append({"kind": kind or text, "text": text})

    def write(self, folder: RunFolder, step: int) -> bool:
        """Returns whether any were new. Step 0 stands for the start, whose warnings the next start replaces."""
        new, self._unwritten = self._unwritten, []
        if new:
            append_rows(folder.warnings, [{"step": step, **one} for one in new])
        return bool(new)
