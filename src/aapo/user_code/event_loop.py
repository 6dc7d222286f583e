"""The event loop on which users' `async` tools and rewards run.

There is one for the whole process, since clients and locks bind to theirs, and it has a thread, since a notebook runs
its own. A call with a time limit may block that thread for good. The same loop then goes on in a new thread, so the
other calls, and all that is bound to the loop, are unharmed.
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

_WATCH_SECONDS = 0.05
# Calls that queued behind a blocked one may block too. They hold the loop only this long, not a whole limit each.
_GRACE_SECONDS = 0.5

_current_call: ContextVar["TimedCall | None"] = ContextVar("aapo_call", default=None)


def start_awaiting(awaitable: Awaitable[Any], call: "TimedCall | None" = None) -> Future[Any]:
    """Even an exit ends only this one, and not the loop."""

    async def guarded() -> Any:
        try:
            return await awaitable
        except SystemExit as stop:
            raise RuntimeError(f"it called exit({stop.code!r})") from stop
        except KeyboardInterrupt as stop:  # a real one reaches only the main thread
            raise RuntimeError("it raised KeyboardInterrupt") from stop

    context = copy_context()
    context.run(_current_call.set, call)  # the tasks that it starts inherit this
    return context.run(asyncio.run_coroutine_threadsafe, guarded(), _Loop.shared())


class TimedCall:
    """An awaitable under way. The time for which others hold the loop does not count against its limit."""

    def __init__(self, awaitable: Awaitable[Any], seconds: float) -> None:
        self.seconds, self.started = seconds, time.monotonic()
        self.held_seconds = 0.0  # for which it has held the loop itself
        self.threads: set[threading.Thread] = set()  # those that are running its code now
        self.is_finished = False
        self._loop = _Loop.shared()
        self._held_before = self._loop.held_by_others(self)
        self.result = start_awaiting(awaitable, self)

    def wait(self) -> bool:
        """Whether it has ended in time. If not, it is cancelled."""
        while not self.result.done() and (left := self._seconds_left()) > 0:
            wait([self.result], max(left, _WATCH_SECONDS))
        self.is_finished = self.result.done() or not self.result.cancel()
        return self.is_finished

    def _seconds_left(self) -> float:
        kept_waiting = self._loop.held_by_others(self) - self._held_before
        return self.started + self.seconds + kept_waiting - time.monotonic()


@dataclass(frozen=True, eq=False)
class _Step:
    """What a task runs between two awaits."""

    call: TimedCall | None
    context: Context
    started: float

    @property
    def is_blocking(self) -> bool:
        """Rewards and `reset` have no time limit, so their steps never count as blocking."""
        if self.call is None:
            return False
        now, limit = time.monotonic(), self.call.seconds
        is_overdue = not self.call.is_finished and now - self.call.started >= limit
        return now - self.started >= (min(limit, _GRACE_SECONDS) if is_overdue else limit)


class _Loop(asyncio.SelectorEventLoop):
    _shared: "_Loop | None" = None
    _lock = threading.Lock()

    @classmethod
    def shared(cls) -> "_Loop":
        with cls._lock:
            cls._shared = cls._shared or cls()
            return cls._shared

    def __init__(self) -> None:
        self._thread: threading.Thread | None = None
        super().__init__()
        self._step: _Step | None = None
        self._left_behind: set[_Step] = set()
        self._held_seconds = 0.0
        self._start_thread()
        threading.Thread(target=self._watch, daemon=True, name="aapo-async-watch").start()

    def held_by_others(self, call: TimedCall) -> float:
        """The seconds that the loop has spent so far in steps that were not this call's."""
        with self._lock:
            step = self._step
            ongoing = time.monotonic() - step.started if step and step.call is not call else 0
            return self._held_seconds - call.held_seconds + ongoing

    def is_running(self) -> bool:
        """False only for the thread that is about to run it, since `run_forever` refuses a running loop."""
        if threading.current_thread() is self._thread:
            return asyncio._get_running_loop() is self
        return self._thread is not None

    def call_soon(self, callback: Any, *args: Any, context: Context | None = None) -> asyncio.Handle:  # type: ignore[override]
        """asyncio schedules every step of a task through this."""
        return super().call_soon(self._run_step, callback, args, copy_context() if context is None else context)

    def _run_step(self, callback: Callable[..., Any], args: tuple[Any, ...], context: Context) -> None:
        step = _Step(context.get(_current_call), context, time.monotonic())
        with self._lock:
            if any(one.context is context for one in self._left_behind):  # two threads cannot be in one context
                self.call_later(_WATCH_SECONDS, self._run_step, callback, args, context)
                return
            self._step = step
        threads = step.call.threads if step.call else set()
        threads.add(threading.current_thread())
        try:
            context.run(callback, *args)
        finally:
            threads.discard(threading.current_thread())
            with self._lock:
                if step in self._left_behind:
                    self._left_behind.remove(step)
                    self.call_soon_threadsafe(int)  # wakes the loop for whatever the step has scheduled
                    raise SystemExit  # this thread must not go on running the loop
                self._end_step(step)

    def _end_step(self, step: _Step) -> None:
        self._step, seconds = None, time.monotonic() - step.started
        self._held_seconds += seconds
        if step.call:
            step.call.held_seconds += seconds

    def _start_thread(self) -> None:
        self._thread = threading.Thread(target=self._serve, daemon=True, name="aapo-async")
        self._thread.start()

    def _serve(self) -> None:
        while threading.current_thread() is self._thread:
            with suppress(SystemExit, KeyboardInterrupt):
                self.run_forever()

    def _watch(self) -> None:
        while True:
            time.sleep(_WATCH_SECONDS)
            with self._lock:
                if (step := self._step) and step.is_blocking:
                    self._end_step(step)
                    self._left_behind.add(step)
                    # Up to Python 3.13 the loop, not the thread, knows its current task, and would run no other.
                    if task := asyncio.current_task(self):
                        with suppress(RuntimeError):
                            asyncio._leave_task(self, task)
                    self._start_thread()
