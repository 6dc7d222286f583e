"""Paths as users write them."""

import os
from pathlib import Path


def user_path(given: str | os.PathLike[str]) -> Path:
    """Expand `~` as a shell does: `~name` is a home folder if there is such a user, and otherwise a plain name."""
    return Path(os.path.expanduser(given))
