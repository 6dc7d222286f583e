"""The built-in tool `python`, which runs the model's code in the sandbox."""

import threading
from collections.abc import Callable

from aapo.sandbox.run import Limits, run_program
from aapo.utils.cores import usable_cores

NAME = "python"
_MAX_OUTPUT_CHARACTERS = 2000
_FAILURE_MARK = "\0"  # The output ends with this if the code raised an exception.

# This program runs the code on its stdin as a notebook runs a cell, so that the value of the last line is printed.
_CELL_RUNNER = f"""
import ast as _ast, sys as _sys, traceback as _traceback
_sys.stderr, _runner = _sys.stdout, _sys.modules["__main__"]
_sys.modules["__main__"] = _main = type(_sys)("__main__")
try:
    _body = _ast.parse(_sys.stdin.read(), "<code>").body
    _last = [_body.pop()] if _body and isinstance(_body[-1], _ast.Expr) else []
    _scope = vars(_main)
    exec(compile(_ast.Module(_body, []), "<code>", "exec"), _scope)
    exec(compile(_ast.Interactive(_last), "<code>", "single"), _scope)
except BaseException as _error:
    if not isinstance(_error, SystemExit) or _error.code:
        _sys.__stdout__.write("".join(_traceback.format_exception_only(_error)) + {_FAILURE_MARK!r})
"""


def make_python_tool(limits: Limits) -> Callable[[str], str]:
    """Return the `python` tool, which runs code under these limits.

    The tool's fingerprint is stored in runs and cache keys. It covers the names `python`, `limits`, `turns`, `Limits`
    and `Semaphore`, and the docstring below, which the model reads. Changing any of them makes old runs a changed job.
    """
    turns = threading.Semaphore(usable_cores())  # Each program gets a core, so that its time limit is fair.

    def python(code: str) -> str:
        """Run a Python program, and show what it prints and the value of its last line. Nothing is kept between runs.

        Args:
            code: The program.
        """
        if not isinstance(code, str):
            raise TypeError("code must be a string.")
        with turns:
            result = run_program(_CELL_RUNNER, code, None, limits)
        if result.timed_out:
            raise RuntimeError(f"It took over {limits.seconds:g} s.")
        if result.output is None:
            raise RuntimeError("It was ended at a limit.")
        if result.output.endswith(_FAILURE_MARK):
            raise RuntimeError(_shorten(result.output.removesuffix(_FAILURE_MARK)))
        return _shorten(result.output)

    return python


def _shorten(output: str) -> str:
    """Strip the output and, if it is too long, cut out its middle."""
    text = output.strip()
    if len(text) <= _MAX_OUTPUT_CHARACTERS:
        return text
    half = _MAX_OUTPUT_CHARACTERS // 2
    return f"{text[:half]} [...] {text[-half:]}"
