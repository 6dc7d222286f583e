"""The learning rates that built-in recipes had in earlier releases."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from aapo.errors import AapoError
from aapo.runs.folder import RunFolder

_RATES_OF_VERSION_0_1 = {"quickstart": 2e-5}


def earlier_learning_rate(recipe: str | Path | None, run_folders: Iterable[str | Path]) -> dict[str, float]:
    """Return {"learning_rate": RATE} if these runs began at the rate that the recipe had in an earlier release.

    With that setting, the same command still resumes them. Otherwise, return an empty dict.
    """
    rate = _RATES_OF_VERSION_0_1.get(str(recipe))
    if rate is None:
        return {}
    with suppress(AapoError, OSError, TypeError):  # A bad folder is reported later, by its own check.
        begun = [run for run in map(RunFolder, run_folders) if run.metrics.is_file()]
        if begun and all(run.read_config().get("learning_rate") == rate for run in begun):
            return {"learning_rate": rate}
    return {}
