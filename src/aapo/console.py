"""Notices and progress bars. They go to stderr, so stdout carries only results."""

import os
import re
import sys
from functools import cache
from typing import Any

from tqdm import tqdm

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def is_first_process() -> bool:
    return os.environ.get("RANK", "0") == "0"


def printable(text: str) -> str:
    """Escape control characters, so that data and model output cannot drive the terminal."""
    return _CONTROL_CHARACTERS.sub(lambda match: f"\\x{ord(match[0]):02x}", text)


def counted(number: int, noun: str) -> str:
    ending = "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}{ending * (number != 1)}"


def notice(message: str) -> None:
    if is_first_process():
        tqdm.write(printable(message), file=sys.stderr)


@cache
def notice_once(message: str) -> None:
    notice(message)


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
