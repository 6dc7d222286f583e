"""The event loop on which users' `async` tools, rewards and agents run.

There is one loop for the whole process, since clients and locks are bound to the loop that first used them. It runs on
a thread of its own, since in a notebook the main thread already runs a loop. A call with a time limit may block that
thread for good. A watchdog then abandons the thread, and runs the same loop on a new one, so the other calls, and all
that is bound to the loop, are unharmed.
"""

import asyncio
import threading
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from contextvars import Context, ContextVar, copy_context
from dataclasses import dataclass
from typing import Any

from aapo import upstream

_WATCH_SECONDS = 0.05
# Calls that queued behind a blocked one may block too. Each may hold the loop this long, not for its whole timeout.
_GRACE_SECONDS = 0.5

_current_call: ContextVar["TimedCall | None"] = ContextVar("aapo_call", default=None)


def submit_awaitable(awaitable: Awaitable[Any], call: "TimedCall | None" = None) -> Future[Any]:
    """Start the awaitable on the shared event loop, and return its future.

    If it calls `exit` or raises KeyboardInterrupt, the future raises RuntimeError and the loop goes on. The time for
    which it holds the loop is charged to `call`.
    """

    async def guarded() -> Any:
        try:
            return await awaitable
        except SystemExit as stop:
            raise RuntimeError(f"it called exit({stop.code!r})") from stop
        except KeyboardInterrupt as stop:  # A real Ctrl-C reaches only the main thread.
            raise RuntimeError("it raised KeyboardInterrupt") from stop

    context = copy_context()
    context.run(_current_call.set, call)  # The tasks that it starts inherit this.
    return context.run(asyncio.run_coroutine_threadsafe, guarded(), _WatchedLoop.shared())


class TimedCall:
    """A running awaitable with a timeout. The time for which other calls hold the loop does not count against it."""

    def __init__(self, awaitable: Awaitable[Any], timeout: float) -> None:
        self.timeout = timeout
        self.started = time.monotonic()
        self.held_seconds = 0.0  # The call itself has held the loop for this long.
        self.threads: set[threading.Thread] = set()  # These are running the call's code at the moment.
        self.is_finished = False
        self.has_blocked_loop = False  # It held the loop past its timeout, and its thread was abandoned.
        self._loop = _WatchedLoop.shared()
        self._held_before = self._loop.seconds_held_by_others(self)
        self.future = submit_awaitable(awaitable, self)

    def wait(self) -> bool:
        """Wait for the call, and return whether it ended in time. A call that did not is cancelled."""
        while not self.future.done() and (left := self.seconds_left()) > 0:
            wait([self.future], max(left, _WATCH_SECONDS))
        self.is_finished = self.future.done() or not self.future.cancel()
        return self.is_finished

    def postpone(self, seconds: float) -> None:
        """Move the deadline `seconds` later, to make up for time that should not count against the call."""
        self.started += seconds

    def seconds_left(self) -> float:
        """Return the seconds until the deadline. Time for which other calls held the loop does not count as used."""
        kept_waiting = self._loop.seconds_held_by_others(self) - self._held_before
        return self.started + self.timeout + kept_waiting - time.monotonic()


@dataclass(frozen=True, eq=False)
class _Step:
    """The stretch of code that a task runs between two awaits, during which it holds the loop."""

    call: TimedCall | None
    context: Context
    started: float

    @property
    def is_blocking(self) -> bool:
        """Whether the step has held the loop for so long that its thread should be abandoned."""
        if self.call is None:  # Rewards and `reset` have no time limit.
            return False
        now = time.monotonic()
        is_overdue = not self.call.is_finished and now - self.call.started >= self.call.timeout
        allowed = min(self.call.timeout, _GRACE_SECONDS) if is_overdue else self.call.timeout
        return now - self.started >= allowed


class _WatchedLoop(asyncio.SelectorEventLoop):
    """An event loop that times every step of its tasks, and moves to a new thread if one step blocks it."""

    _shared: "_WatchedLoop | None" = None
    _lock = threading.Lock()

    @classmethod
    def shared(cls) -> "_WatchedLoop":
        """Return the one loop of this process, which is started on first use."""
        with cls._lock:
            if cls._shared is None:
                cls._shared = cls()
            return cls._shared

    def __init__(self) -> None:
        self._thread: threading.Thread | None = None
        super().__init__()
        self._current_step: _Step | None = None
        self._abandoned_steps: set[_Step] = set()
        self._held_seconds = 0.0
        self._start_thread()
        threading.Thread(target=self._watch, daemon=True, name="aapo-async-watch").start()

    def seconds_held_by_others(self, call: TimedCall) -> float:
        """Return the seconds that the loop has spent so far in steps that were not this call's."""
        with self._lock:
            step = self._current_step
            ongoing = time.monotonic() - step.started if step and step.call is not call else 0
            return self._held_seconds - call.held_seconds + ongoing

    def is_running(self) -> bool:
        """Return whether the loop has been started, but False on a new thread that is about to take it over.

        That thread calls `run_forever`, which would refuse a loop that is already running.
        """
        if threading.current_thread() is self._thread:
            try:
                return asyncio.get_running_loop() is self
            except RuntimeError:
                return False
        return self._thread is not None

    def call_soon(self, callback: Any, *args: Any, context: Context | None = None) -> asyncio.Handle:  # type: ignore[override]
        """Schedule the callback to run as a timed step. asyncio schedules every step of a task through this method."""
        return super().call_soon(self._run_step, callback, args, copy_context() if context is None else context)

    def _run_step(self, callback: Callable[..., Any], args: tuple[Any, ...], context: Context) -> None:
        """Run one step of a task and time it. If the watchdog abandoned this thread meanwhile, end the thread.

        The step is put off while an abandoned thread is still running in the same context.
        """
        step = _Step(context.get(_current_call), context, time.monotonic())
        with self._lock:
            if any(other.context is context for other in self._abandoned_steps):  # Two threads cannot share a context.
                self.call_later(_WATCH_SECONDS, self._run_step, callback, args, context)
                return
            self._current_step = step
        threads = step.call.threads if step.call else set()
        threads.add(threading.current_thread())
        try:
            context.run(callback, *args)
        finally:
            threads.discard(threading.current_thread())
            with self._lock:
                if step in self._abandoned_steps:
                    self._abandoned_steps.remove(step)
                    self.call_soon_threadsafe(int)  # This no-op wakes the loop for whatever the step has scheduled.
                    raise SystemExit  # This thread must not go on running the loop.
                self._end_step(step)

    def _end_step(self, step: _Step) -> None:
        """Mark the loop as free, and add the step's duration to the loop's total and to its call's."""
        self._current_step = None
        seconds = time.monotonic() - step.started
        self._held_seconds += seconds
        if step.call:
            step.call.held_seconds += seconds

    def _start_thread(self) -> None:
        """Run the loop on a new thread, which takes the place of any earlier one."""
        self._thread = threading.Thread(target=self._serve, daemon=True, name="aapo-async")
        self._thread.start()

    def _serve(self) -> None:
        """Run the loop until another thread takes this one's place."""
        while threading.current_thread() is self._thread:
            with suppress(SystemExit, KeyboardInterrupt):
                self.run_forever()

    def _watch(self) -> None:
        """Act as the watchdog: whenever a step blocks the loop, abandon its thread and start another."""
        while True:
            time.sleep(_WATCH_SECONDS)
            with self._lock:
                step = self._current_step
                if step and step.call and step.is_blocking:
                    step.call.has_blocked_loop = True
                    self._end_step(step)
                    self._abandoned_steps.add(step)
                    # Up to Python 3.13 the loop, not the thread, knows its current task, and would run no other.
                    upstream.leave_current_task(self)
                    self._start_thread()
