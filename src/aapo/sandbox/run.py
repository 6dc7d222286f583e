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

_CHILD_SCRIPT = Path(__file__).with_name("child.py")


@dataclass(frozen=True)
class Limits:
    """The resources that one program may use. The name of this class is part of the `python` tool's fingerprint."""

    seconds: float
    memory_bytes: int
    file_bytes: int = 64 << 20  # This limits the output, and each file that the program writes.


@dataclass(frozen=True)
class ProgramResult:
    """What a program printed, and whether it ran out of time."""

    output: str | None  # This is None if the program failed or timed out.
    timed_out: bool = False


def run_program(code: str, stdin_text: str, function: str | None, limits: Limits) -> ProgramResult:
    """Run Python code in a child process, with `stdin_text` as its input, and return what it printed.

    If `function` is given, each line of the input is one JSON argument for that function, and the output is its result.
    """
    if os.name != "posix":
        raise AapoError("Generated code can be limited only on Linux and macOS. Use WSL.")
    with _scratch_folder() as scratch, tempfile.TemporaryFile() as stdin, tempfile.TemporaryFile() as stdout:
        Path(scratch, "job.json").write_text(json.dumps({"code": code, "function": function, **asdict(limits)}))
        stdin.write(stdin_text.encode(errors="replace"))
        stdin.seek(0)
        process = subprocess.Popen(
            [sys.executable, "-s", "-P", "-X", "utf8", str(_CHILD_SCRIPT)],
            cwd=scratch,
            env={"PYTHONHASHSEED": "0"},  # A program then prints its sets in the same order every time.
            stdin=stdin,
            stdout=stdout,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            exit_code = process.wait(limits.seconds)
        except subprocess.TimeoutExpired:
            return ProgramResult(None, timed_out=True)
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        if exit_code != 0:
            return ProgramResult(None)
        stdout.seek(0)
        return ProgramResult(stdout.read(limits.file_bytes).decode(errors="replace"))


@contextmanager
def _scratch_folder() -> Iterator[str]:
    """Yield a new temporary folder, and remove it afterwards, whatever the program has left in it."""
    folder = tempfile.mkdtemp(prefix="aapo-code-")
    try:
        yield folder
    finally:
        _remove_folder(folder)


def _remove_folder(folder: str) -> None:
    """Remove the folder, or warn if that fails. This never raises.

    It uses rm, since shutil.rmtree needs a stack frame and an open file for each level of nesting.
    """
    path = os.pathsep.join([*os.get_exec_path(), os.defpath])
    # chmod opens the folders that a program has locked. It is skipped for a link, which it would follow.
    for command in (["rm", "-rf"], ["chmod", "-R", "u+rwX"], ["rm", "-rf"]):
        if command[0] == "rm" or not os.path.islink(folder):
            with suppress(OSError):
                subprocess.run([*command, folder], env={"PATH": path}, stderr=subprocess.DEVNULL, check=False)
        if not os.path.lexists(folder):
            return
    warn_once(f"generated code left files that cannot be removed, in {Path(folder).parent}/aapo-code-*.")


@cache
def can_isolate_network() -> bool:
    """Return whether this system lets the sandbox take the network away from a program."""
    result = run_program("import os; print(os.getpid())", "", None, Limits(30, 1 << 30))
    return result.output == "1\n"  # The network namespace comes with a process namespace, whose first id is 1.
