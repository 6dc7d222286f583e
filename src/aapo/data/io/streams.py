"""Reading streams, which are datasets that do not say how long they are and may never end."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from operator import length_hint

from aapo.data.io.sources import Location, iterate_rows, select_split
from aapo.errors import AapoError
from aapo.utils.console import notice

# A stream that goes on past either limit is taken to be endless.
MAX_ROWS = 200_000
MAX_SECONDS = 30
HEAD_ROWS = 100  # A run keeps at least this many rows of an endless stream, and fingerprints the stream by them.
_MAX_ROWS_IN_MEMORY = 10**8  # A dataset that claims to be longer is treated as a stream.


def buffer_stream(location: Location, wanted_rows: int | None) -> tuple[Location, bool]:
    """Read a stream into a list. Return the location with that list as its source, and whether the stream is endless.

    A stream counts as endless after `MAX_ROWS` rows or `MAX_SECONDS`. It is then cut to `wanted_rows`, but to no fewer
    than `HEAD_ROWS`, or is an error if `wanted_rows` is None. Other sources are left as they are.
    """
    stream = select_split(location.source, location)
    if isinstance(stream, str | bytes | Mapping) or not isinstance(stream, Iterable):
        return location, False
    if 0 <= length_hint(stream, -1) < _MAX_ROWS_IN_MEMORY:
        return location, False
    rows = []
    kept = max(wanted_rows or 0, HEAD_ROWS)
    deadline = time.monotonic() + MAX_SECONDS
    for row in iterate_rows(stream):
        rows.append(row)
        may_stop = not wanted_rows or len(rows) > kept
        if may_stop and (len(rows) > MAX_ROWS or time.monotonic() > deadline):
            break
    else:
        return replace(location, source=rows), False
    if not wanted_rows:
        raise AapoError(
            f"The dataset has not ended after {len(rows):,} rows, and may be endless. Set max_steps (for a held-out "
            "set eval_limit, in evaluation limit), or pass a list of the rows that you want."
        )
    notice(f"The dataset has not ended after {len(rows):,} rows, so its first {kept:,} are used, in their order.")
    return replace(location, source=rows[:kept]), True
