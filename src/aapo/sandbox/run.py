"""Running generated code: in the user's own runner, in bubblewrap, or else in a plain process under limits."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from functools import cache, partial
from pathlib import Path

from aapo.errors import AapoError
from aapo.sandbox.bubblewrap import bubblewrap_command
from aapo.utils.console import warn_once

# The child keeps the time limit itself. This much more is for starting it, which in a container takes a while.
_START_SECONDS = 10
_RUNNER_START_SECONDS = 120

# This takes the scratch folder, and returns the command that starts Python.
_Launcher = Callable[[str], list[str]]


@dataclass(frozen=True)
class Limits:
    """The resources that one program may use. The name of this class is part of the `python` tool's fingerprint."""

    seconds: float
    memory_bytes: int
    file_bytes: int = 64 << 20  # This limits the output, and each file that the program writes.
    runner: str | None = None  # This is the user's own command that starts Python.


@dataclass(frozen=True)
class ProgramResult:
    """What a program printed, and whether it ran out of time."""

    output: str | None  # This is None if the program failed or timed out.
    timed_out: bool = False


class _LaunchError(Exception):
    """Python did not start, or was ended from outside."""


def _plain_process(scratch: str) -> list[str]:
    """Return the command that starts Python directly. This is the launcher of the weaker sandbox."""
    return [sys.executable]


def run_program(code: str, stdin_text: str, function: str | None, limits: Limits) -> ProgramResult:
    """Run Python code in the sandbox, with `stdin_text` as its input, and return what it printed.

    If `function` is given, each line of the input is one JSON argument for that function, and the output is its result
    as JSON. The output is None if the program failed or timed out, or if the sandbox could not run it.
    """
    launcher, _ = _choose_launcher(limits.runner)
    try:
        return _launch(launcher, code, stdin_text, function, limits)
    except _LaunchError as error:
        warn_once(f"the sandbox did not run a program to its end ({error}), so that program counts as failed.")
        return ProgramResult(None)


def check_sandbox(runner: str | None) -> None:
    """Raise if the user's runner does not work. Without one, warn if only the weaker sandbox is available."""
    launcher, obstacle = _choose_launcher(runner)
    if launcher is _plain_process:
        reach = "" if can_isolate_network() else ", and reach the network"
        warn_once(
            f"generated code runs in the weaker sandbox, because {obstacle}. It can read and change your files, "
            f"including the gold answers{reach}. To contain it, get bubblewrap to work, or set code_runner."
        )


@cache
def can_isolate_network() -> bool:
    """Return whether this system lets even the weaker sandbox take the network away from a program."""
    # A program that is process 1 has a process namespace, which always comes with a network namespace.
    return _try_launcher(_plain_process, None) == "1"


@cache
def _choose_launcher(runner: str | None) -> tuple[_Launcher, str]:
    """Return the launcher of the user's runner, or else of bubblewrap, or else of a plain process.

    With a plain process, the string says why bubblewrap is not used, and otherwise it is empty. Raise AapoError on
    Windows, or if the runner fails to run a test program.
    """
    if os.name != "posix":
        raise AapoError("Generated code can be limited only on Linux and macOS. Use WSL.")
    if runner:
        try:
            _try_launcher(lambda _: shlex.split(runner), runner)
        except (_LaunchError, ValueError) as error:
            raise AapoError(
                f"code_runner did not run a test program ({error}). It must start Python and pass its input on, "
                "as in: docker run --rm -i --network none python:3.12-slim python"
            ) from None
        return lambda _: shlex.split(runner), ""
    obstacle = "bubblewrap is not installed" if sys.platform == "linux" else "bubblewrap exists only for Linux"
    if bubblewrap := shutil.which("bwrap"):
        for has_proc in (True, False):  # A container may forbid a new /proc, which most builds of Python do without.
            launcher = partial(bubblewrap_command, bubblewrap, has_proc)
            try:
                _try_launcher(launcher, None)
                return launcher, ""
            except _LaunchError as error:
                obstacle = f"bubblewrap does not work here ({error})"
    return _plain_process, obstacle


def _try_launcher(launcher: _Launcher, runner: str | None) -> str:
    """Run a program that prints its process id, and return that. Raise `_LaunchError` if it does not.

    `runner` is the user's own command, if that is what the launcher starts.
    """
    output = _launch(launcher, "import os; print(os.getpid())", "", None, Limits(30, 1 << 30, runner=runner)).output
    if not (output and output.strip().isdecimal()):
        raise _LaunchError(f"it printed {output!r:.80} in place of the program's output")
    return output.strip()


def _launch(launcher: _Launcher, code: str, stdin_text: str, function: str | None, limits: Limits) -> ProgramResult:
    """Do the work of `run_program` with this launcher, in a scratch folder that is removed afterwards.

    Raise `_LaunchError` if the sandbox itself fails, as opposed to the program.
    """
    from aapo.sandbox import child  # It needs a module that Windows lacks.

    needs_namespaces = launcher is _plain_process and sys.platform == "linux"
    job = json.dumps({"code": code, "function": function, "needs_namespaces": needs_namespaces, **asdict(limits)})
    with ExitStack() as stack:
        scratch = tempfile.mkdtemp(prefix="aapo-code-")
        stack.callback(_remove_folder, scratch)
        stdin, stdout, stderr = (stack.enter_context(tempfile.TemporaryFile()) for _ in range(3))
        stdin.write(f"{len(job):0{child.LENGTH_DIGITS}}{job}{stdin_text}".encode(errors="replace"))
        stdin.seek(0)
        # A runner such as docker needs the user's variables. A fixed hash seed prints sets alike every time.
        environment = {**(os.environ if limits.runner else {}), "PYTHONHASHSEED": "0", "TMPDIR": scratch}
        command = [*launcher(scratch), "-s", "-X", "utf8", "-c", Path(child.__file__).read_text()]
        try:
            process = subprocess.Popen(
                command,
                cwd=None if limits.runner else scratch,
                env=environment,
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
        except OSError as error:
            raise _LaunchError(f"{command[0]}: {error.strerror}") from None
        start_seconds = _RUNNER_START_SECONDS if limits.runner else _START_SECONDS
        exit_code = _wait_and_kill(process, limits.seconds + start_seconds)
        if exit_code in (None, child.TIMED_OUT, child.FAILED):
            return ProgramResult(None, timed_out=exit_code != child.FAILED)
        printed = stderr if exit_code else stdout
        printed.seek(0)
        text = printed.read(limits.file_bytes).decode(errors="replace")
    if exit_code:
        raise _LaunchError(text.strip().rpartition("\n")[2][:200] or f"exit code {exit_code}")
    return ProgramResult(text)


def _wait_and_kill(process: subprocess.Popen[bytes], seconds: float) -> int | None:
    """Return the process's exit code, or None if it took too long. Either way, kill what is left of its group."""
    try:
        return process.wait(seconds)
    except subprocess.TimeoutExpired:
        return None
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _remove_folder(folder: str) -> None:
    """Remove the folder, whatever the program has left in it, or warn if that fails. This never raises.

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
