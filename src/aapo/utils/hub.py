"""Failing fast when the hub is out of reach."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import huggingface_hub
from huggingface_hub import constants

from aapo.errors import summarise
from aapo.utils.console import notice_once

_PATIENCE_SECONDS = 15
_SECONDS_BEFORE_ASKING_AGAIN = 300
_silent_until: dict[str, float] = {}  # for each endpoint that kept us waiting


@contextmanager
def hub_access() -> Iterator[None]:
    """Go straight to the local hub cache if there is no connection, since the hub's client would retry for minutes."""
    was_offline = constants.HF_HUB_OFFLINE
    constants.HF_HUB_OFFLINE = was_offline or not _hub_answers()
    try:
        yield
    finally:
        constants.HF_HUB_OFFLINE = was_offline


def _hub_answers() -> bool:
    """The hub's own client asks, so its proxies and certificates apply. Any status is an answer."""
    start = time.monotonic()
    if start < _silent_until.get(constants.ENDPOINT, start):
        return False
    try:
        huggingface_hub.get_session().head(constants.ENDPOINT, timeout=_PATIENCE_SECONDS, follow_redirects=False)
    except Exception as error:  # the client's HTTP library, and so its errors, differ between its versions
        notice_once(f"The hub cannot be reached ({summarise(error)}), so only its local cache is used.")
        if time.monotonic() - start >= _PATIENCE_SECONDS:
            _silent_until[constants.ENDPOINT] = start + _SECONDS_BEFORE_ASKING_AGAIN
        return False
    return True
