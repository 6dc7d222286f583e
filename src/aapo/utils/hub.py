"""Failing fast when the hub is out of reach."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import huggingface_hub
from huggingface_hub import constants

from aapo import upstream
from aapo.errors import summarise_error
from aapo.utils.console import notice_once

_TIMEOUT_SECONDS = 15
_RETRY_AFTER_SECONDS = 300
_offline_until: dict[str, float] = {}  # An endpoint that timed out is not tried again before this time.


@contextmanager
def offline_if_hub_unreachable() -> Iterator[None]:
    """Put the hub's client in offline mode for the block if there is no connection, or it would retry for minutes."""
    needs_no_change = huggingface_hub.is_offline_mode() or _is_hub_reachable()
    with nullcontext() if needs_no_change else upstream.hub_offline():
        yield


def _is_hub_reachable() -> bool:
    """Return whether the hub answers a request with any status, and print a notice if it does not.

    After a timeout, return False for five minutes without asking again. The hub's own client makes the request, so that
    its proxies and certificates apply.
    """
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
