"""A pool of servers, which gives a failed server's requests to the others and takes it back when it returns."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from aapo.errors import AapoError, summarise_error
from aapo.sampling import sequence
from aapo.sampling.remote.types import Server
from aapo.sampling.remote.weights import PublishedWeights
from aapo.sampling.server import ServerUnavailableError
from aapo.sampling.types import Completion
from aapo.utils.compute_lock import PriorityLock
from aapo.utils.console import notice, warn

_RECONNECT_SECONDS = 0.25
_ATTEMPTS_PER_SERVER = 3  # If a request fails more often than this, it is probably what breaks the servers.

# This raises ServerUnavailableError if the server may yet come up, and another AapoError if it is of no use.
Connect = Callable[[], Server]


@dataclass(eq=False)
class _Member:
    """One server of a pool: how to connect to it, its connection if it is up, and how many requests it has."""

    connect: Connect
    server: Server | None = None  # This is None while it is down.
    error: AapoError | None = None  # This is why it is down.
    requests: int = 0
    busy_since: float = 0.0

    @property
    def may_return(self) -> bool:
        """Whether it is worth connecting again, because the server has not failed or was only unavailable."""
        return self.error is None or isinstance(self.error, ServerUnavailableError)


class ServerPool:
    """Sends each request to the least busy server that is up. If none is, it waits for up to `patience` seconds."""

    def __init__(self, connects: Sequence[Connect], patience: float) -> None:
        self.weights_lock = PriorityLock()  # A server that holds one version at a time serves one batch at a time.
        self._members = [_Member(connect) for connect in connects]
        self._patience = patience
        self._changed = threading.Condition()
        self._closed = threading.Event()
        self._busy_seconds = 0.0
        for member in self._members:
            self._reconnect_in_background(member)

    def __len__(self) -> int:
        return len(self._members)

    @property
    def busy_seconds(self) -> float:
        """The seconds so far during which a server had at least one request in flight, averaged over the servers."""
        with self._changed:
            ongoing = sum(time.monotonic() - member.busy_since for member in self._members if member.requests)
            return (self._busy_seconds + ongoing) / len(self)

    def wait_for_first_connections(self) -> None:
        """Wait until each server has been tried once, and raise if any is set up wrongly or none has answered.

        If only some have not answered, print a notice for each.
        """
        with self._changed:
            self._changed.wait_for(lambda: all(member.server or member.error for member in self._members))
            down = [member for member in self._members if not member.server]
        for member in down:
            if not member.may_return:
                raise AapoError(str(member.error))
            if len(down) == len(self):
                raise AapoError(f"{member.error} Check that it is up, and that its URL is right.")
            notice(f"{member.error} The other servers do its share until it answers.")

    def wait_for_server(self) -> Server:
        """Return the least busy server that is up. If none is, wait for one, and raise if none comes up in time."""
        with self._changed:
            return self._least_busy()[1]

    def sample(self, weights: PublishedWeights, seqs: list[sequence.Sequence]) -> list[Completion]:
        """Return each sequence's next turn, sampled from these weights by the least busy server.

        If that server becomes unavailable, it is dropped, and the whole request is sent again to whichever is up. Raise
        if every attempt fails.
        """
        for _ in range(_ATTEMPTS_PER_SERVER * len(self)):
            with self._changed:
                member, server = self._least_busy()
                self._count_request(member, +1)
            try:
                return server.sample(weights, seqs)
            except Exception as error:
                # Once a server is dropped, its closed connection may fail other requests in any way.
                if not isinstance(error, ServerUnavailableError) and member.server is server:
                    raise
                self._drop(member, server, error)
                cause = str(error)
            finally:
                with self._changed:
                    self._count_request(member, -1)
        raise AapoError(f"{cause} A request has failed on every attempt, so see the server's log.")

    def close(self) -> None:
        """Stop reconnecting, close every connection, and make any request that waits for a server raise."""
        self._closed.set()
        with self._changed:
            self._changed.notify_all()
        for member in self._members:
            if member.server:
                member.server.close()

    def _least_busy(self) -> tuple[_Member, Server]:
        """Return the member that is up and has the fewest requests, with its server. The caller must hold `_changed`.

        If none is up, wait for one. Raise if the patience runs out, the pool is closed, or no server can come back.
        """
        deadline = time.monotonic() + self._patience
        while not (up := [(member, member.server) for member in self._members if member.server]):
            failed = sorted((one for one in self._members if one.error), key=lambda member: member.may_return)
            cause = failed[0].error if failed else "No sampler has started."
            if self._closed.is_set() or not any(member.may_return for member in self._members):
                raise AapoError(str(cause))
            if time.monotonic() > deadline:
                raise AapoError(f"No server has answered for {self._patience:.0f} s. {cause}")
            self._changed.wait(_RECONNECT_SECONDS)
        return min(up, key=lambda pair: pair[0].requests)

    def _count_request(self, member: _Member, change: int) -> None:
        """Add `change` to the member's number of requests in flight, and bring the pool's busy time up to date."""
        now = time.monotonic()
        if member.requests:
            self._busy_seconds += now - member.busy_since
        member.requests, member.busy_since = member.requests + change, now

    def _drop(self, member: _Member, server: Server, error: Exception) -> None:
        """Mark the member as down, tell the user, and start reconnecting, unless `server` has been dropped already."""
        with self._changed:
            if member.server is not server or self._closed.is_set():
                return
            member.server, member.error = None, ServerUnavailableError(str(error))
            has_others = any(one.server for one in self._members)
        when = (
            "to the other servers"
            if has_others
            else f"once a server is up. The run waits {self._patience:.0f} s for one"
        )
        notice(f"{error} Its requests are sent again {when}.")
        self._reconnect_in_background(member, server)

    def _reconnect_in_background(self, member: _Member, failed: Server | None = None) -> None:
        """Start a thread that closes any `failed` connection, and then keeps trying to connect to the member.

        It ends when the server is up, when the server proves unusable, or when the pool is closed.
        """

        def reconnect() -> None:
            if failed:
                with suppress(Exception):
                    failed.close()
            while not (member.server or self._closed.is_set()) and member.may_return:
                server, error = None, None
                try:
                    server = member.connect()
                except AapoError as raised:
                    error = raised
                except (LookupError, TypeError) as raised:
                    error = AapoError(f"A server does not answer as vLLM 0.32 does ({raised!r}). Check its version.")
                except Exception as raised:  # If this thread died, the trainer would wait for ever.
                    error = AapoError(
                        f"A server cannot be called ({summarise_error(raised)}). "
                        "Check its URL, its key and any proxy that the environment sets."
                    )
                with self._changed:
                    member.server, member.error = server, error
                    self._changed.notify_all()
                if server:
                    return
                if not member.may_return and any(one.server for one in self._members):
                    warn(f"the run goes on without one of its servers. {error}")
                self._closed.wait(_RECONNECT_SECONDS)

        threading.Thread(target=reconnect, daemon=True, name="aapo-reconnect").start()
