"""Notices and progress bars. They go to stderr, so stdout carries only results."""

import errno
import io
import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import cache
from operator import length_hint
from typing import Any, TextIO, TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

_PROGRESS_DELAY_SECONDS = 2
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_warning_listeners: list[Callable[[str], None]] = []


def is_first_process() -> bool:
    """Return whether this process is rank 0, the only one that prints."""
    return os.environ.get("RANK", "0") == "0"


def escape_control_characters(text: str) -> str:
    """Escape control characters other than tab and newline, so that data and model output cannot drive the terminal."""
    return _CONTROL_CHARACTERS.sub(lambda match: f"\\x{ord(match[0]):02x}", text)


def pluralise(number: int, noun: str) -> str:
    """Return a count with its noun: (1, "row") gives "1 row", and (1200, "pass") gives "1,200 passes"."""
    if number != 1:
        noun += "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}"


def notice(message: str) -> None:
    """Print a message to stderr, above any progress bar. Ranks other than the first print nothing."""
    if is_first_process():
        tqdm.write(escape_control_characters(message), file=sys.stderr)


@cache
def notice_once(message: str) -> None:
    """Print a notice, unless this process has printed the same one before."""
    notice(message)


def warn(message: str) -> None:
    """Print a notice that begins with "Warning:", and pass the message to the listeners of `listen_to_warnings`.

    A training run listens, and keeps the warning for its report.
    """
    notice(f"Warning: {message}")
    _notify_listeners(message)


def warn_once(message: str) -> None:
    """Do as `warn` does, but print each message only once in a process. The listeners still get it every time."""
    notice_once(f"Warning: {message}")
    _notify_listeners(message)


def _notify_listeners(message: str) -> None:
    for listener in _warning_listeners:
        listener(message)


@contextmanager
def listen_to_warnings(listener: Callable[[str], None]) -> Iterator[None]:
    """Call `listener` with every warning that is given inside the block."""
    _warning_listeners.append(listener)
    try:
        yield
    finally:
        _warning_listeners.remove(listener)


def progress_bar(description: str, total: int, unit: str, **options: object) -> tqdm:
    """Return a progress bar that only the first rank shows. `options` go to tqdm."""
    return tqdm(
        desc=escape_control_characters(description),
        total=total,
        unit=unit,
        disable=not is_first_process(),
        dynamic_ncols=True,
        mininterval=0.2 if sys.stderr.isatty() else 10,
        bar_format="{desc} {bar:12} {n_fmt}/{total_fmt} {unit}s, {remaining} left{postfix}",
        **options,
    )


def with_progress(items: Iterable[Item], description: str, total: int | None = None) -> Iterable[Item]:
    """Yield the items, and show a count of rows if they take more than a few seconds."""
    # tqdm's own delay will not do, since a notice draws the bar early, and it then stays on the next message's line.
    total = total or length_hint(items) or None
    remaining, start = iter(items), time.monotonic()
    for count, item in enumerate(remaining, 1):
        yield item
        if time.monotonic() - start > _PROGRESS_DELAY_SECONDS:
            yield from tqdm(
                remaining,
                desc=escape_control_characters(description),
                total=total,
                initial=count,
                unit=" rows",
                unit_scale=True,
                disable=not is_first_process(),
                mininterval=0.2 if sys.stderr.isatty() else 5,
            )


@contextmanager
def ignore_closed_output() -> Iterator[None]:
    """Drop the block's output, instead of failing, once the pipe or terminal behind stdout or stderr has gone."""
    stdout: Any = _TolerantStream(sys.stdout)
    stderr: Any = _TolerantStream(sys.stderr)
    with redirect_stdout(stdout), redirect_stderr(stderr):
        try:
            yield
        finally:
            stdout.flush()


class _TolerantStream:
    """A wrapper of a text stream that discards what is written after the stream's reader has gone."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._ignore_lost_reader():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._ignore_lost_reader():
            self._stream.flush()

    @contextmanager
    def _ignore_lost_reader(self) -> Iterator[None]:
        """If the block fails because the stream's reader has gone, ignore that and send the stream to /dev/null."""
        try:
            yield
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EIO, errno.ECONNRESET):
                raise
            # Redirecting the descriptor also protects child processes, and the flush when Python exits.
            with open(os.devnull, "w") as devnull, suppress(io.UnsupportedOperation):
                os.dup2(devnull.fileno(), self._stream.fileno())
