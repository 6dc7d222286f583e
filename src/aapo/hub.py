"""Failing fast when the hub is out of reach."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from urllib.parse import urlsplit
from urllib.request import getproxies

from huggingface_hub import constants


@contextmanager
def hub_access() -> Iterator[None]:
    """Go straight to the local hub cache if there is no network: the client would retry for minutes."""
    was_offline = constants.HF_HUB_OFFLINE
    constants.HF_HUB_OFFLINE = was_offline or not _hub_resolves()
    try:
        yield
    finally:
        constants.HF_HUB_OFFLINE = was_offline


@cache
def _hub_resolves() -> bool:
    if "https" in getproxies():
        return True  # the proxy resolves names, so we cannot tell
    try:
        socket.getaddrinfo(urlsplit(constants.ENDPOINT).hostname, None)
    except OSError:
        return False
    return True
