"""Running generated code under limits. It guards against accidents, not against an attacker."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

from aapo.errors import AapoError
from aapo.utils.console import warn_once

_RUNNER = Path(__file__).with_name("child.py")


@dataclass(frozen=True)
class Limits:
    seconds: float
    memory_bytes: int
    file_bytes: int = 64 << 20  # of the output, and of any file


@dataclass(frozen=True)
class Result:
    output: str | None  # None if the program failed
    timed_out: bool = False


def run_program(code: str, given: str, function: str | None, limits: Limits) -> Result:
    """Run `code` on the input `given`; or, for a `function`, call it with a JSON argument from each line."""
    if os.name != "posix":
        raise AapoError("Generated code can be limited only on Linux and macOS. Use WSL.")
    with _scratch_folder() as scratch, tempfile.TemporaryFile() as stdin, tempfile.TemporaryFile() as stdout:
        Path(scratch, "job.json").write_text(json.dumps({"code": code, "function": function, **asdict(limits)}))
        stdin.write(given.encode(errors="replace"))
        stdin.seek(0)
        process = subprocess.Popen(
            [sys.executable, "-s", "-P", "-X", "utf8", str(_RUNNER)],
            cwd=scratch,
            env={"PYTHONHASHSEED": "0"},  # so that a program prints its sets in one order
            stdin=stdin,
            stdout=stdout,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            failed = process.wait(limits.seconds)
        except subprocess.TimeoutExpired:
            return Result(None, timed_out=True)
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        stdout.seek(0)
        return Result(None if failed else stdout.read(limits.file_bytes).decode(errors="replace"))


@contextmanager
def _scratch_folder() -> Iterator[str]:
    folder = tempfile.mkdtemp(prefix="aapo-code-")
    try:
        yield folder
    finally:
        _remove(folder)


def _remove(folder: str) -> None:
    """This never raises. It uses rm, since shutil.rmtree needs a stack frame and an open file for each level."""
    path = os.pathsep.join([*os.get_exec_path(), os.defpath])
    # chmod opens the folders that a program has locked. It would follow a link that has taken this one's place.
    for command in (["rm", "-rf"], ["chmod", "-R", "u+rwX"], ["rm", "-rf"]):
        if command[0] == "rm" or not os.path.islink(folder):
            with suppress(OSError):
                subprocess.run([*command, folder], env={"PATH": path}, stderr=subprocess.DEVNULL, check=False)
        if not os.path.lexists(folder):
            return
    warn_once(f"generated code left files that cannot be removed, in {Path(folder).parent}/aapo-code-*.")


@cache
def can_isolate() -> bool:
    """Whether programs get a network namespace of their own here, which is empty."""
    result = run_program("import os; print(os.getpid())", "", None, Limits(30, 1 << 30))
    return result.output == "1\n"  # it comes together with a namespace of process ids
