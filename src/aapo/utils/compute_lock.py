"""The lock that lets several threads collect rollouts while only one of them computes.

A thread holds the lock except while it waits for a tool, a reward, a server or another rank. So the tokenizer, the
environments and the device need no locks of their own. On a thread that does not hold the lock, such as the trainer's
when `max_staleness` is 0, the functions of this module do nothing.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


class Cancelled(BaseException):
    """Raised in a thread that is collecting rollouts when the run is ending and no longer needs them."""


class PriorityLock:
    """A lock that goes to the waiting thread with the lowest number, which is that of the earliest step."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting: list[int] = []
        self._is_held = False

    def acquire(self, priority: int) -> None:
        """Wait until the lock is free and no waiting thread has a lower `priority`, and then take it."""
        with self._changed:
            self._waiting.append(priority)
            try:
                self._changed.wait_for(lambda: not self._is_held and priority == min(self._waiting))
                self._is_held = True
            finally:
                self._waiting.remove(priority)
                self._changed.notify_all()

    def release(self) -> None:
        with self._changed:
            self._is_held = False
            self._changed.notify_all()


class ComputeLock(PriorityLock):
    """The lock that a run's collecting threads share. A thread calls `before_release` each time that it lets go."""

    def __init__(self, before_release: Callable[[], None]) -> None:
        super().__init__()
        self._before_release = before_release
        self.is_cancelled = False
        self.rollout_seconds = 0.0  # Threads have computed rollouts for this long.

    def release(self) -> None:
        """Call `before_release`, and then release the lock."""
        self._before_release()
        super().release()

    @contextmanager
    def collecting(self, step: int) -> Iterator[None]:
        """Hold the lock for the block, except inside `while_waiting`. Threads with an earlier `step` get it first."""
        _Hold(self, step).take()
        try:
            yield
        finally:
            if hold := current_hold():  # A signal may have interrupted the wait to get it back.
                hold.give_up()


@dataclass
class _Hold:
    """One thread's use of the lock."""

    lock: ComputeLock
    step: int
    since: float = 0.0

    def take(self) -> None:
        """Wait for the lock, and make this the thread's `current_hold`."""
        self.lock.acquire(self.step)
        _thread.hold, self.since = self, time.monotonic()

    def give_up(self) -> None:
        """Release the lock, clear `current_hold`, and add the time that the lock was held to `rollout_seconds`."""
        _thread.hold = None
        self.lock.rollout_seconds += time.monotonic() - self.since
        self.lock.release()


_thread = threading.local()


def current_hold() -> _Hold | None:
    """Return this thread's hold of the compute lock, or None if it does not hold the lock now."""
    return getattr(_thread, "hold", None)


@contextmanager
def while_waiting(*, is_cancellable: bool = True) -> Iterator[None]:
    """Release the compute lock for the block, so that other threads can compute. The block must only wait.

    With `is_cancellable`, raise `Cancelled` after the block if the run no longer needs this thread's work.
    """
    hold = current_hold()
    if hold is None:
        yield
        return
    hold.give_up()
    try:
        yield
    finally:
        hold.take()
    if is_cancellable:
        raise_if_cancelled()


def raise_if_cancelled() -> None:
    """Raise `Cancelled` if the run no longer needs this thread's work."""
    hold = current_hold()
    if hold and hold.lock.is_cancelled:
        raise Cancelled
