"""The HTTP server of a sampler process."""

import socket
import threading

import httpx
import pytest

from aapo.distributed.network import free_port
from aapo.launching.built_in_server import _Server


@pytest.mark.hardware
def test_it_listens_on_an_ipv6_address():
    try:
        port = free_port("::1")
    except OSError:
        pytest.skip("this machine has no IPv6")
    with _Server(("::1", port), "key") as server:
        threading.Thread(target=server.handle_request).start()
        reply = httpx.get(f"http://[::1]:{port}/v1/models", headers={"Authorization": "Bearer key"}, trust_env=False)
    assert server.address_family == socket.AF_INET6 and "built-in" in reply.text
