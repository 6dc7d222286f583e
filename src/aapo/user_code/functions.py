"""Loading a user's function from `file.py:name`, and describing it and its errors in messages."""

import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from aapo.errors import AapoError, did_you_mean, summarise_error
from aapo.utils.paths import user_path
from aapo.utils.storage import digest

# A setting gives a function either as itself or as text, such as "file.py:name".
FunctionOrPath = Callable[..., Any] | str

_NO_FILE = "<python>"  # This is stored as the file of a function that was passed in Python and cannot be imported.
_PACKAGE = str(Path(__file__).parents[1])


def to_config_name(function: object) -> str:
    """Return a function as config.yaml stores it: "/full/path.py:name", or "<python>:name" if it cannot be imported.

    Text that names no file, such as the name of a built-in reward, is returned unchanged.
    """
    if not callable(function):
        file, colon, name = str(function).rpartition(":")
        return f"{user_path(file).absolute()}:{name}" if colon and file != _NO_FILE else str(function)
    module = inspect.getmodule(function)
    name = function_name(function)
    # Importing the script that started the run would start it again.
    if module and module.__name__ != "__main__" and getattr(module, name, None) is function and module.__file__:
        return f"{module.__file__}:{name}"
    return f"{_NO_FILE}:{name}"


def function_name(function: object) -> str:
    """Return the name of a function, of the function inside a `partial`, or of a callable object's class."""
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__)


def error_location(error: BaseException) -> str:
    """Return " at FILE, line N" for the last line of the user's own code in the traceback, or "" if it has none."""
    libraries = (sys.prefix, sys.base_prefix, "<", _PACKAGE)
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(libraries)]
    return f" at {frames[-1].filename}, line {frames[-1].lineno}" if frames else ""


def main_thread_hint(error: BaseException) -> str:
    """Return a sentence that suggests turning concurrent_tools off if the error mentions a thread, and otherwise ""."""
    return " If it needs the main thread, turn concurrent_tools off." if "thread" in str(error) else ""


def accepted_arguments(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that the function has a parameter for, which are all of them if it takes **kwargs."""
    parameters = inspect.signature(function).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return {name: value for name, value in arguments.items() if takes_all or name in parameters}


class UserFiles:
    """Loads functions from users' files. Each file runs once, so that the tools and rewards in it share its state."""

    def __init__(self) -> None:
        self._modules: dict[Path, ModuleType] = {}

    def load(self, function: object, kind: str) -> Callable[..., Any]:
        """Return the function at "file.py:name", and run that file if it is new. Return a callable unchanged.

        Raise AapoError if the function cannot be loaded. The message calls it a `kind`, such as "tool".
        """
        if callable(function):
            return function
        file, colon, name = str(function).rpartition(":")
        if not colon or isinstance(function, Mapping | list):
            raise AapoError(f"The {kind} cannot be {function!r:.80}. Give it as file.py:name.")
        if file == _NO_FILE:
            other_fix = " For a reward model, give its folder." if "Classification" in name else ""
            raise AapoError(
                f"The {kind} '{name}' was passed in Python. Put it in a file, and give file.py:{name}.{other_fix}"
            )
        path = user_path(file).absolute()
        if path not in self._modules:
            self._modules[path] = _import_file(path, file, kind)
        module = self._modules[path]
        if not callable(getattr(module, name, None)):
            raise AapoError(f"{file} has no function '{name}'.{did_you_mean(name, vars(module))}")
        return getattr(module, name)


def _import_file(path: Path, shown_path: str, kind: str) -> ModuleType:
    """Run the Python file as a new module, and return that. Raise AapoError if the file is missing or raises.

    The module is added to `sys.modules`, and its folder to `sys.path`. An error's message names the file as
    `shown_path`, and what was wanted from it as `kind`, such as "tool".
    """
    spec = importlib.util.spec_from_file_location(f"aapo_reward_{digest(path)[:8]}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise AapoError(f"There is no Python file {shown_path}. Give the {kind} as file.py:function.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # The file may import its neighbours.
    try:
        # The loader is not used, since its cached bytecode misses an edit of the same length within a second.
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except Exception as error:
        raise AapoError(
            f"Importing {shown_path} raised {summarise_error(error)}{error_location(error)}. Fix it."
        ) from error
    return module
