"""Run folders of format 1: what they did without a setting to say so."""

import datetime
from collections.abc import Iterator, Sequence
from pathlib import Path

from aapo.data.problems import Problem
from aapo.prompts.codec import PromptCodec
from aapo.utils.storage import read_rows

SETTINGS = {"reader_version": 1, "grade_truncated": "any"}
# With the date, which only the run's prompts can tell.
CARRIED = (*SETTINGS, "template_date")
_DAYS_SEARCHED = 7300


def starting_date(folder: Path, problems: Sequence[Problem], codec: PromptCodec) -> datetime.date:
    """The day that the chat template wrote into the run's first prompt; else that of its oldest file."""
    assert codec.template is not None
    oldest = datetime.date.fromtimestamp(min(path.stat().st_mtime for path in folder.rglob("*") if path.is_file()))
    sample = next((row for path in sorted(folder.glob("rollouts/step-*.jsonl")) for row in read_rows(path)), None)
    prompts = [problem.prompt for problem in problems if sample and problem.number == sample["row"]]
    for day in _days_around(oldest) if sample else ():
        codec.template.date = day
        if sample and sample["prompt_ids"] in codec.encode(prompts):
            return day
    return oldest


def _days_around(middle: datetime.date) -> Iterator[datetime.date]:
    for distance in range(_DAYS_SEARCHED):
        yield middle - datetime.timedelta(distance)
        yield middle + datetime.timedelta(distance + 1)
