"""The built-in tool `python`: the model's code, in the sandbox."""

import threading
from collections.abc import Callable

from aapo.sandbox.run import Limits, run_program
from aapo.utils.cores import usable_cores

NAME = "python"
_MOST_CHARACTERS = 2000
_FAILED = "\0"

# Like a notebook's cell, it shows the value of its last line.
_CELL = f"""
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
        _sys.__stdout__.write("".join(_traceback.format_exception_only(_error)) + {_FAILED!r})
"""


def python_tool(limits: Limits) -> Callable[[str], str]:
    turns = threading.Semaphore(usable_cores())  # so that a program's time is its own

    def python(code: str) -> str:
        """Run a Python program, and show what it prints and the value of its last line. Nothing is kept between runs.

        Args:
            code: The program.
        """
        if not isinstance(code, str):
            raise TypeError("code must be a string.")
        with turns:
            result = run_program(_CELL, code, None, limits)
        if result.output is None:
            raise RuntimeError(
                f"It took over {limits.seconds:g} s." if result.timed_out else "It was ended at a limit."
            )
        if result.output.endswith(_FAILED):
            raise RuntimeError(_shortened(result.output.removesuffix(_FAILED)))
        return _shortened(result.output)

    return python


def _shortened(output: str) -> str:
    text, half = output.strip(), _MOST_CHARACTERS // 2
    return text if len(text) <= _MOST_CHARACTERS else f"{text[:half]} [...] {text[-half:]}"
