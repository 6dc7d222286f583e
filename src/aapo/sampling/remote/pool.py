"""A pool of servers, which gives a failed server's requests to the others and takes it back when it returns."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from aapo.errors import AapoError
from aapo.sampling import sequence
from aapo.sampling.remote.types import Server
from aapo.sampling.remote.weights import PublishedWeights
from aapo.sampling.server import ServerUnavailableError
from aapo.sampling.types import Completion
from aapo.utils.compute_lock import PriorityLock
from aapo.utils.console import notice, warn

_RECONNECT_SECONDS = 0.25
_ATTEMPTS_PER_SERVER = 3  # A request that fails more often is itself the cause.

# This raises ServerUnavailableError if the server may yet come up, and another AapoError if it is of no use.
Connect = Callable[[], Server]


@dataclass(eq=False)
class _Member:
    connect: Connect
    server: Server | None = None  # This is None while it is down.
    error: AapoError | None = None  # This is why it is down.
    requests: int = 0
    busy_since: float = 0.0

    @property
    def may_return(self) -> bool:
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
        """The time for which the average server has had a request so far."""
        with self._changed:
            ongoing = sum(time.monotonic() - member.busy_since for member in self._members if member.requests)
            return (self._busy_seconds + ongoing) / len(self)

    def require_first_contact(self) -> None:
        """Raise if any server is of no use or none answers, and name any that do not answer yet."""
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
        with self._changed:
            return self._least_busy()[1]

    def sample(self, weights: PublishedWeights, seqs: list[sequence.Sequence]) -> list[Completion]:
        """Return each sequence's next turn. Only a whole answer counts, so no turn is lost or taken twice."""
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
        self._closed.set()
        with self._changed:
            self._changed.notify_all()
        for member in self._members:
            if member.server:
                member.server.close()

    def _least_busy(self) -> tuple[_Member, Server]:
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
        now = time.monotonic()
        if member.requests:
            self._busy_seconds += now - member.busy_since
        member.requests, member.busy_since = member.requests + change, now

    def _drop(self, member: _Member, server: Server, error: Exception) -> None:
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
                with self._changed:
                    member.server, member.error = server, error
                    self._changed.notify_all()
                if server:
                    return
                if not member.may_return and any(one.server for one in self._members):
                    warn(f"the run goes on without one of its servers. {error}")
                self._closed.wait(_RECONNECT_SECONDS)

        threading.Thread(target=reconnect, daemon=True, name="aapo-reconnect").start()
