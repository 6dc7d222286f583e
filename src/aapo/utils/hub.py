"""Failing fast when the hub is out of reach."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import huggingface_hub
from huggingface_hub import constants

from aapo.errors import summarise_error
from aapo.utils.console import notice_once

_TIMEOUT_SECONDS = 15
_RETRY_AFTER_SECONDS = 300
_offline_until: dict[str, float] = {}  # An endpoint that timed out is not tried again before this time.


@contextmanager
def offline_if_hub_unreachable() -> Iterator[None]:
    """Put the hub's client in offline mode for the block if there is no connection, or it would retry for minutes."""
    was_offline = constants.HF_HUB_OFFLINE
    constants.HF_HUB_OFFLINE = was_offline or not _is_hub_reachable()
    try:
        yield
    finally:
        constants.HF_HUB_OFFLINE = was_offline


def _is_hub_reachable() -> bool:
    """Return whether the hub answers, with any status. Its own client asks, so that its proxies and CAs apply."""
    start = time.monotonic()
    if start < _offline_until.get(constants.ENDPOINT, start):
        return False
    try:
        huggingface_hub.get_session().head(constants.ENDPOINT, timeout=_TIMEOUT_SECONDS, follow_redirects=False)
    except Exception as error:  # The client's HTTP library, and so its errors, differ between its versions.
        notice_once(f"The hub cannot be reached ({summarise_error(error)}), so only its local cache is used.")
        if time.monotonic() - start >= _TIMEOUT_SECONDS:
            _offline_until[constants.ENDPOINT] = start + _RETRY_AFTER_SECONDS
        return False
    return True
