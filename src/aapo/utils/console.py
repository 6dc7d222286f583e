"""Notices and progress bars. They go to stderr, so stdout carries only results."""

import errno
import io
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import cache
from typing import Any, TextIO, TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

_QUIET_SECONDS = 2
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_warning_listeners: list[Callable[[str], None]] = []


def is_first_process() -> bool:
    return os.environ.get("RANK", "0") == "0"


def printable(text: str) -> str:
    """Escape control characters, so that data and model output cannot drive the terminal."""
    return _CONTROL_CHARACTERS.sub(lambda match: f"\\x{ord(match[0]):02x}", text)


def pluralise(number: int, noun: str) -> str:
    ending = "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}{ending * (number != 1)}"


def notice(message: str) -> None:
    if is_first_process():
        tqdm.write(printable(message), file=sys.stderr)


@cache
def notice_once(message: str) -> None:
    notice(message)


def warn(message: str) -> None:
    """A notice that the result may not be what the user wants. A run also keeps it for its report."""
    notice(f"Warning: {message}")
    _tell_listeners(message)


def warn_once(message: str) -> None:
    """Printed once in a process, but kept by every run that it concerns."""
    notice_once(f"Warning: {message}")
    _tell_listeners(message)


def _tell_listeners(message: str) -> None:
    for listener in _warning_listeners:
        listener(message)


@contextmanager
def listening_to_warnings(listener: Callable[[str], None]) -> Iterator[None]:
    _warning_listeners.append(listener)
    try:
        yield
    finally:
        _warning_listeners.remove(listener)


def progress(description: str, total: int, unit: str, **options: Any) -> tqdm:
    return tqdm(
        desc=printable(description),
        total=total,
        unit=unit,
        disable=not is_first_process(),
        dynamic_ncols=True,
        mininterval=0.2 if sys.stderr.isatty() else 10,
        bar_format="{desc} {bar:12} {n_fmt}/{total_fmt} {unit}s, {remaining} left{postfix}",
        **options,
    )


def with_progress(items: Iterable[Item], description: str, total: int | None = None) -> Iterable[Item]:
    """Count rows as they go by. Nothing is shown unless they take more than a few seconds."""
    return tqdm(
        items,
        desc=printable(description),
        total=total,
        unit=" rows",
        unit_scale=True,
        disable=not is_first_process(),
        delay=_QUIET_SECONDS,
        mininterval=0.2 if sys.stderr.isatty() else 5,
    )


@contextmanager
def surviving_closed_output() -> Iterator[None]:
    """If the pipe or terminal behind stdout or stderr goes away, output is dropped and the work goes on."""
    stdout: Any = _UnbreakableStream(sys.stdout)
    stderr: Any = _UnbreakableStream(sys.stderr)
    with redirect_stdout(stdout), redirect_stderr(stderr):
        try:
            yield
        finally:
            stdout.flush()


class _UnbreakableStream:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._dropping_output():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._dropping_output():
            self._stream.flush()

    @contextmanager
    def _dropping_output(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EIO, errno.ECONNRESET):
                raise
            # Redirecting the descriptor also protects child processes, and the flush when Python exits.
            with open(os.devnull, "w") as nowhere, suppress(io.UnsupportedOperation):
                os.dup2(nowhere.fileno(), self._stream.fileno())
