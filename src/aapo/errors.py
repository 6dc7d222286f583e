"""`AapoError`, which is shown to users without a traceback, and helpers for wording its messages."""

import difflib
from collections.abc import Iterable


class AapoError(Exception):
    """A problem that the user can fix. Its message names the cause and the fix."""

    is_printed_by_another_rank = False  # If this is set, another rank prints the same error, so this one need not.


def did_you_mean(word: str, choices: Iterable[str], cutoff: float = 0.65) -> str:
    """Return " Did you mean 'x'?" for the choice closest to the word, or an empty string if none is close."""
    close = difflib.get_close_matches(word, list(choices), n=1, cutoff=cutoff)
    return f" Did you mean '{close[0]}'?" if close else ""


def summarise_error(error: BaseException) -> str:
    """Return an exception's type and the first line of its message, for quoting inside another message."""
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[0][:300]}" if lines else type(error).__name__


def check_format_version(version: object, newest_supported: int, path: object) -> None:
    """Raise an error if the format version of the file or folder at `path` is one that this release cannot read."""
    if not isinstance(version, int) or not 1 <= version <= newest_supported:
        raise AapoError(
            f"{path} has format version {version}, and this release reads up to {newest_supported}. Upgrade aapo."
        )
