"""The state.json of a checkpoint that was written before some of today's entries existed."""

from typing import Any


def with_later_entries(state: dict[str, Any]) -> dict[str, Any]:
    """Return a checkpoint's state with defaults for the entries that were added to the format after it was written."""
    return {
        "pool": [],
        "streaks": {},
        "successes": {},
        "hints": {},
        "learning_rates": [],
        "overridden_rate": None,
        "loss_scale": 1.0,
        **state,
    }
