"""Handling signals that ask a run to end: it stops at once where that is safe, and otherwise at the next safe place."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# A dropped ssh session sends the first, and schedulers send the others before a time limit.
_FATAL_BY_DEFAULT = ("SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU")


class StopSignal(KeyboardInterrupt):
    """A signal has asked the run to stop. `number` says which signal it was."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


class StopRequests:
    """Catches stop signals, and holds each back until the code is at a place where it can safely stop."""

    def __init__(self) -> None:
        self._pending_signal: int | None = None
        self._is_safe = False

    @contextmanager
    def catch_signals(self) -> Iterator[None]:
        """Record stop signals during the block, for `safe_to_stop` to raise, and then restore the earlier handlers.

        On any thread but the main one, this does nothing.
        """
        is_main_thread = threading.current_thread() is threading.main_thread()  # No other thread may handle signals.
        numbers = _stop_signals() if is_main_thread else []
        previous_handlers = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous_handlers.items():
                signal.signal(number, handler)

    @contextmanager
    def safe_to_stop(self) -> Iterator[None]:
        """Raise `StopSignal` on entry if a stop signal is pending, or inside the block as soon as one arrives.

        The block must change no weights and wait for no other rank.
        """
        self._is_safe = True
        try:
            if self._pending_signal is not None:
                raise StopSignal(self._pending_signal)
            yield
        finally:
            self._is_safe = False

    def forget_signal(self) -> None:
        """Clear the pending signal, so that `safe_to_stop` raises nothing until another arrives."""
        self._pending_signal = None

    def _handle(self, number: int, _: FrameType | None) -> None:
        """Record the signal as pending, and raise `StopSignal` at once if the code is inside `safe_to_stop`."""
        self._pending_signal = number
        if self._is_safe:
            self._is_safe = False
            raise StopSignal(number)


def _stop_signals() -> list[signal.Signals]:
    """Return SIGINT, SIGTERM and the other signals that would kill the process. One that nohup ignores is left out."""
    others = [getattr(signal, name) for name in _FATAL_BY_DEFAULT if hasattr(signal, name)]
    return [signal.SIGINT, signal.SIGTERM, *(one for one in others if signal.getsignal(one) == signal.SIG_DFL)]
