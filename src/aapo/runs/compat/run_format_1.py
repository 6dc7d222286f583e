"""Run folders of format 1, which the first release wrote. They record neither the rewards nor the template's date."""

from typing import TYPE_CHECKING

from aapo.utils.console import notice

if TYPE_CHECKING:
    from aapo.runs.folder import RunFolder


def is_format_1(folder: "RunFolder") -> bool:
    """Return whether the first release began this run, and no later one has rewritten its run.json yet."""
    return folder.read_record().get("format_version") == 1 and folder.has_begun()


def unrecorded_settings(folder: "RunFolder") -> list[str]:
    """Return the settings whose value this run did not record, so that no change of theirs can be detected."""
    return ["template_date"] if is_format_1(folder) else []


def fill_in_reward_fingerprints(folder: "RunFolder", stored: dict[str, str], current: dict[str, str]) -> dict[str, str]:
    """Return the stored fingerprints. For a run of format 1, all but the dataset's are taken from `current`."""
    return {**current, "dataset": stored["dataset"]} if is_format_1(folder) else stored


def announce_unchecked_rewards(folder: "RunFolder", fingerprints: dict[str, str]) -> None:
    """Tell the user if their reward functions cannot be compared with those that the run began with."""
    if is_format_1(folder) and any(name.startswith("reward/") for name in fingerprints):
        notice("The first release kept no record of your rewards, so they are taken to be those that it ran.")
