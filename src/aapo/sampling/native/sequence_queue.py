"""The rows of a call that are not being sampled right now. They outlive a batch that runs out of memory."""

from collections import deque
from collections.abc import Sequence

from aapo.sampling.sequence import Row, groups_of_rows
from aapo.sampling.tool_waits import Pauses
from aapo.sampling.types import SamplingParams, SamplingRequest


class RowQueue:
    def __init__(self, requests: Sequence[SamplingRequest], options: SamplingParams, most_rows: int) -> None:
        self.most_rows = most_rows  # sampled at once
        self.longest = max(len(request.prompt) + request.max_tokens for request in requests)
        self.waiting = deque(groups_of_rows(requests, options, most_rows))
        self.pauses = Pauses()

    def take_back(self, rows: Sequence[Row], most_rows: int) -> None:
        """The rows keep the tokens that they have drawn, and go first. One that waits for a reply stays paused."""
        for row in rows:
            row.pages = []
        groups = [*([row] for row in rows if row.room), *self.waiting]
        self.waiting = deque(group[at : at + most_rows] for group in groups for at in range(0, len(group), most_rows))
        self.most_rows = most_rows
