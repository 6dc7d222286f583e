"""Datasets that do not say how long they are, and may never end."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from operator import length_hint

from aapo.data.io.sources import Location, chosen_split, rows_of
from aapo.errors import AapoError
from aapo.utils.console import notice

# A stream that goes on past either is taken to be endless.
MAX_ROWS = 200_000
MAX_SECONDS = 30
HEAD_ROWS = 100  # a run keeps at least these, and knows the stream by them
_LONGER_THAN_MEMORY = 10**8


def bounded(location: Location, wanted: int | None) -> tuple[Location, bool]:
    """The location with a stream read into a list, and whether the stream went on."""
    stream = chosen_split(location.source, location)
    if isinstance(stream, str | bytes | Mapping) or not isinstance(stream, Iterable):
        return location, False
    if 0 <= length_hint(stream, -1) < _LONGER_THAN_MEMORY:
        return location, False
    rows, enough, deadline = [], max(wanted or 0, HEAD_ROWS), time.monotonic() + MAX_SECONDS
    for row in rows_of(stream):
        rows.append(row)
        if (not wanted or len(rows) > enough) and (len(rows) > MAX_ROWS or time.monotonic() > deadline):
            break
    else:
        return replace(location, source=rows), False
    if not wanted:
        raise AapoError(
            f"The dataset has not ended after {len(rows):,} rows, and may be endless. Set max_steps (for a held-out "
            "set eval_limit, in evaluation limit), or pass a list of the rows that you want."
        )
    notice(f"The dataset has not ended after {len(rows):,} rows, so its first {enough:,} are used, in their order.")
    return replace(location, source=rows[:enough]), True
