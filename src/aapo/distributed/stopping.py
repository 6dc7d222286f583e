"""Signals that ask a run to end: stop at once where that is safe, and otherwise at the next safe place."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# A dropped ssh session sends the first, and schedulers send the others before a time limit.
_FATAL_BY_DEFAULT = ("SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU")


class Stopped(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


class StopRequests:
    def __init__(self) -> None:
        self._pending: int | None = None
        self._is_safe = False

    @contextmanager
    def listening(self) -> Iterator[None]:
        is_main = threading.current_thread() is threading.main_thread()  # only it may handle signals
        numbers = _stop_signals() if is_main else []
        previous = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    @contextmanager
    def safe_to_stop(self) -> Iterator[None]:
        """For work that changes no weights and waits for no other rank."""
        self._is_safe = True
        try:
            if self._pending is not None:
                raise Stopped(self._pending)
            yield
        finally:
            self._is_safe = False

    def _handle(self, number: int, _: Any) -> None:
        self._pending = number
        if self._is_safe:
            self._is_safe = False
            raise Stopped(number)


def _stop_signals() -> list[signal.Signals]:
    """Ctrl-C, SIGTERM, and other signals that would kill the process. One that nohup ignores stays ignored."""
    others = [getattr(signal, name) for name in _FATAL_BY_DEFAULT if hasattr(signal, name)]
    return [signal.SIGINT, signal.SIGTERM, *(one for one in others if signal.getsignal(one) == signal.SIG_DFL)]
