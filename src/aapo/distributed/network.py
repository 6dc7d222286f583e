"""Choosing where a process of the job listens."""

import socket

LOOPBACK = "127.0.0.1"


def address_family(address: str) -> socket.AddressFamily:
    """Return whether a socket that listens on this address must be IPv4 or IPv6."""
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def free_port(address: str = LOOPBACK) -> int:
    with socket.create_server((address, 0), family=address_family(address)) as probe:
        return probe.getsockname()[1]


def own_address_towards(host: str) -> str:
    """Return the IP address from which this machine would connect to `host`.

    Looking up this machine's own name would not do, since that may resolve to loopback.
    """
    family, kind, _, _, address = min(socket.getaddrinfo(host, 1, type=socket.SOCK_DGRAM))  # This prefers IPv4.
    with socket.socket(family, kind) as probe:
        probe.connect(address)  # For UDP, this only chooses a route, and sends nothing.
        return probe.getsockname()[0]
