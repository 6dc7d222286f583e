"""The date in the prompts of a run of format 1. The first release let a chat template read it from the clock."""

import datetime
from collections.abc import Iterator, Sequence
from pathlib import Path

from aapo.data.problems import Problem
from aapo.prompts.codec import PromptCodec
from aapo.runs.compat.protocols import AnySettings
from aapo.runs.compat.run_format_1 import is_format_1
from aapo.runs.folder import RunFolder
from aapo.utils.storage import read_jsonl

_DAYS_SEARCHED = 7300  # This many are tried in each direction.


def restore_template_date(
    settings: AnySettings, given: AnySettings, folder: RunFolder, problems: Sequence[Problem], codec: PromptCodec
) -> AnySettings:
    """Set the codec's template to the date with which the run began, and return the settings with that date.

    Nothing changes unless the run is of format 1 and its template uses the date. Nor does it if `template_date` is set
    in `given`, which is the settings as the user gave them.
    """
    template = codec.template
    if not (template and template.uses_date and is_format_1(folder)) or "template_date" in given.model_fields_set:
        return settings
    template.date = _find_starting_date(folder.path, problems, codec)
    return settings.replace(template_date=template.date.isoformat())


def _find_starting_date(folder: Path, problems: Sequence[Problem], codec: PromptCodec) -> datetime.date:
    """Return the date that reproduces the run's first logged prompt, or failing that, the date of its oldest file.

    This changes `codec.template.date` as it searches, and does not restore it.
    """
    assert codec.template is not None
    oldest = datetime.date.fromtimestamp(min(path.stat().st_mtime for path in folder.rglob("*") if path.is_file()))
    rollout = next((row for path in sorted(folder.glob("rollouts/step-*.jsonl")) for row in read_jsonl(path)), None)
    if not rollout:
        return oldest
    # Format 1 numbered each file of a folder from 1, so the row's number alone may not find the problem.
    prompts = [one.prompt for one in problems if one.number == rollout["row"] or one.question == rollout["question"]]
    for day in _days_around(oldest):
        codec.template.date = day
        if rollout["prompt_ids"] in codec.encode(prompts):
            return day
    return oldest


def _days_around(middle: datetime.date) -> Iterator[datetime.date]:
    """Yield this day, and then those up to `_DAYS_SEARCHED` days before and after it, nearest first."""
    for distance in range(_DAYS_SEARCHED):
        yield middle - datetime.timedelta(distance)
        yield middle + datetime.timedelta(distance + 1)
