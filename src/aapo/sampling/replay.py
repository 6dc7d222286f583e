"""Saying stored turns again, to hear whether the replies are still the same."""

from collections.abc import Sequence

from aapo.sampling.sequence import all_rows
from aapo.sampling.tool_waits import Pauses
from aapo.sampling.types import Completion, SamplingParams, SamplingRequest


def replay(
    requests: Sequence[SamplingRequest], stored: Sequence[list[int]], options: SamplingParams
) -> list[Completion | None]:
    """`stored` has the tokens for each seed, in order. The result is None where the dialogue went another way."""
    scripts, pauses = dict(zip(all_rows(requests, options), stored, strict=True)), Pauses()
    speaking = list(scripts)
    while speaking or pauses:
        for row in speaking:
            said, rest = scripts[row][: len(row.ids)], scripts[row][len(row.ids) :]
            if row.ids == said and rest:
                row.take(rest, [0.0] * len(rest))
                if not row.room:
                    pauses.hold(row)
        speaking = [row for row in pauses.release(block=True) if row.room]
    return [row.result[2] if row.ids == ids and not row.room else None for row, ids in scripts.items()]
