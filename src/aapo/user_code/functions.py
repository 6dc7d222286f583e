"""A user's function: finding it by `file.py:name`, and naming it."""

import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from aapo.errors import AapoError, did_you_mean, summarise
from aapo.utils.paths import user_path
from aapo.utils.storage import digest

_FROM_PYTHON = "<python>"
_PACKAGE = str(Path(__file__).parents[1])


def recipe_name(given: Any) -> str:
    """How it is written in a run's config.yaml."""
    if not callable(given):
        file, colon, name = str(given).rpartition(":")
        return f"{user_path(file).absolute()}:{name}" if colon and file != _FROM_PYTHON else str(given)
    module = inspect.getmodule(given)
    name = name_of(given)
    # Importing the script that started the run would start it again.
    if module and module.__name__ != "__main__" and getattr(module, name, None) is given and module.__file__:
        return f"{module.__file__}:{name}"
    return f"{_FROM_PYTHON}:{name}"


def name_of(function: Any) -> str:
    function = getattr(function, "func", function)  # functools.partial
    return getattr(function, "__name__", type(function).__name__)


def where_raised(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith((sys.prefix, sys.base_prefix, "<", _PACKAGE))]
    return f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""


def thread_advice(error: BaseException) -> str:
    return " If it needs the main thread, turn concurrent_tools off." * ("thread" in str(error))


class UserFiles:
    """Each file runs once, so that the tools and rewards in it share its state."""

    def __init__(self) -> None:
        self._modules: dict[Path, ModuleType] = {}

    def load(self, given: Any, kind: str) -> Callable[..., Any]:
        """`given` is callable already, or is file.py:name. `kind` is what messages call it."""
        if callable(given):
            return given
        file, colon, name = str(given).rpartition(":")
        if not colon or isinstance(given, Mapping | list):
            raise AapoError(f"The {kind} cannot be {given!r:.80}. Give it as file.py:name.")
        if file == _FROM_PYTHON:
            raise AapoError(f"The {kind} '{name}' was passed in Python. Put it in a file, and give file.py:{name}.")
        path = user_path(file).absolute()
        if path not in self._modules:
            self._modules[path] = _run_file(path, file, kind)
        module = self._modules[path]
        if not callable(getattr(module, name, None)):
            raise AapoError(f"{file} has no function '{name}'.{did_you_mean(name, vars(module))}")
        return getattr(module, name)


def _run_file(path: Path, file: str, kind: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"aapo_reward_{digest(path)[:8]}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise AapoError(f"There is no Python file {file}. Give the {kind} as file.py:function.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # so that it can import its neighbours
    try:
        # Not through the loader, whose cached bytecode misses an edit of the same length within a second.
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except Exception as error:
        raise AapoError(f"Importing {file} raised {summarise(error)}{where_raised(error)}. Mend it.") from error
    return module


def accepted(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that it can take."""
    parameters = inspect.signature(function).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return {name: value for name, value in arguments.items() if takes_all or name in parameters}
