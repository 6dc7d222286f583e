"""Checkpoints whose state.json lacks fields that were added later."""

from typing import Any


def upgrade_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return a checkpoint's state with each missing field at the value that a run without that feature has.

    A field that is added to `Progress` needs an entry here.
    """
    return {
        "pool": [],
        "streaks": {},
        "successes": {},
        "learning_rates": [],
        "overridden_rate": None,
        "loss_scale": 1.0,  # Before format 3 there was no float16, and so no loss scale.
        **state,
    }
