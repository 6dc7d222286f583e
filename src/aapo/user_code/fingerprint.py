"""Fingerprinting a user's function: a digest of each thing that it uses, so that an edit is seen and can be named.

`Walker` follows a function to its helpers, classes, constants and bound values. Its subclasses differ only in how they
read code: `source.py` reads that of rewards, and `bytecode.py` that of tools. The digests are stored, so a change to
what a walker returns makes every stored run a changed job.
"""

import ast
import enum
import functools
import importlib.util
import inspect
import numbers
import os
import re
import sys
import sysconfig
from abc import ABC, abstractmethod
from argparse import Namespace
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from aapo.utils.storage import digest

CONSTRUCTORS = ("__init__", "__post_init__")
MUTATING_METHODS = {"append", "appendleft", "extend", "insert", "add", "update", "setdefault", "put", "write"}
MUTATING_METHODS |= {"pop", "popleft", "popitem", "remove", "discard", "clear", "move_to_end"}
# A value made with one of these differs from one start to the next, though nothing was edited.
VOLATILE_NAMES = {"__file__", "environ", "getenv", "time", "monotonic", "perf_counter", "now", "today", "getpid"}
VOLATILE_NAMES |= {"uuid4", "tempfile", "mkdtemp", "cwd", "getcwd", "gethostname", "get_rank", "cpu_count"}

_LIBRARIES = (sysconfig.get_path("stdlib"), f"{Path(__file__).parents[1]}{os.sep}", "<frozen", "frozen", "built-in")
_MAX_DEPTH = 60
_MAX_ARRAY_SIZE = 100_000  # An array with more elements is taken to be a model's weights.


@dataclass(frozen=True)
class CodeNames:
    """The names that a function's code uses, including the code of the functions nested in it."""

    globals: list[str]
    imports: list[str]
    attributes_read: list[str]
    # Of an object that `functools.partial` binds to the function, only the attributes with these names count.
    partial_attributes: Collection[str]
    # The code changes these variables and attributes as it runs: they are its counters, caches and logs.
    running_state: set[str]


class Walker(ABC):
    """Describes a value, and all that it uses from the user's own files, as data that JSON can hold.

    Each function, class and global that it meets is recorded under its name as a "part", and gets its own digest.

    Many methods take `attributes`, which are the attribute names that occur in the code that uses the value. Of a
    module or an object, only those attributes count.
    """

    def __init__(self, ignored: Collection[str] = ()) -> None:
        self._ignored = ignored  # The values of variables and attributes with these names do not count.
        self._running_state: set[str] = set()
        self._parts: dict[str, list[object]] = {}
        self._visited: dict[object, object] = {}  # This keeps the objects alive, so that their ids are not reused.
        self._ancestors: list[int] = []
        self._statements_in = functools.cache(_parse_file)
        self._names_in = functools.cache(self.read_names)

    @classmethod
    def fingerprint(cls, function: object) -> dict[str, str]:
        """Return a digest of each function, class and global that `function` uses, by its name.

        The empty name stands for the values bound to the function, such as its defaults and its closure. Neither the
        location of a file nor state that the code changes as it runs, such as a counter, affects the digests.
        """
        first_pass = cls()  # This finds the running state, which the second pass leaves out.
        first_pass.describe(function)
        walker = cls(ignored=first_pass._running_state)
        walker._parts[""] = [walker.describe(function)]
        return {name: digest(sorted(map(digest, descriptions))) for name, descriptions in walker._parts.items()}

    @abstractmethod
    def read_names(self, code: CodeType) -> CodeNames:
        """Return the globals, imports and attributes that a function's code uses, and the state that it changes."""

    @abstractmethod
    def describe_code(self, code: CodeType) -> object:
        """Return a function's parameters and body as data to be hashed."""

    @abstractmethod
    def describe_statements(self, statements: list[ast.stmt], module: ModuleType | None = None) -> object:
        """Return top-level statements of a file as data to be hashed.

        `module` is given if the statements are the whole of a module that has already been imported.
        """

    def describe(self, value: object, attributes: Collection[str] = ()) -> object:
        """Return any value as data to be hashed, and record the functions, classes and globals that it uses as parts.

        A value that raises when it is inspected is described by the name of its type.
        """
        if value is None or isinstance(value, str | bytes | numbers.Number | enum.Enum | range | slice):
            return repr(value)
        if id(value) in self._ancestors or len(self._ancestors) > _MAX_DEPTH:
            return "..."
        self._ancestors.append(id(value))
        try:
            return self._describe_by_type(value, attributes)
        except Exception:  # Looking into a user's object runs its code, which may raise anything.
            return type(value).__name__
        finally:
            self._ancestors.pop()

    def _describe_by_type(self, value: object, attributes: Collection[str]) -> object:
        """Do the work of `describe` for a value that is no scalar: a container, a function, a module and so on."""
        describe = functools.partial(self.describe, attributes=attributes)
        match value:
            case list() | tuple():
                return [describe(item) for item in value]
            case set() | frozenset():
                return sorted(str(describe(item)) for item in value)
            case dict():
                return [[describe(key), describe(item)] for key, item in list(value.items())]
            case re.Pattern():
                return [repr(value.pattern), value.flags]
            case CodeType():
                return self.describe_code(value)
            case FunctionType():
                return self._describe_function(value)
            case MethodType():
                return [describe(value.__func__), describe(value.__self__)]
            case functools.partial():
                bound: Mapping[str, object] = {"arguments": value.args, **value.keywords}
                with suppress(TypeError, ValueError):
                    bound = inspect.signature(value.func).bind_partial(*value.args, **value.keywords).arguments
                code = getattr(value.func, "__code__", None)
                names = self._names_in(code).partial_attributes if isinstance(code, CodeType) else ()
                return [describe(value.func), self._describe_variables(bound, names)]
            case property():
                return describe(value.fget)
            case functools.cached_property():
                self._running_state.add(str(value.attrname))
                return describe(value.func)
            case type():
                return self._describe_class(value)
            case ModuleType():
                if not _is_user_file(vars(value).get("__file__")):
                    return value.__name__
                for name in attributes:
                    self._record_global(name, vars(value), attributes)
                return "module"
            case Namespace() | SimpleNamespace():  # A script's arguments also hold settings such as max_steps.
                fields = {name: item for name, item in vars(value).items() if name in attributes}
                return self._describe_variables(fields)
        return self._describe_instance(value, attributes)

    def _describe_instance(self, value: Any, attributes: Collection[str]) -> object:
        """Describe an object of a user's class by its class and by the fields that the code reads.

        A wrapper is described by what it wraps, a small array by its elements, and anything else only by a name.
        """
        cls = type(value)
        fields = dict(getattr(value, "__dict__", {}))
        if isinstance(value, staticmethod | classmethod) or "__wrapped__" in fields:
            return self.describe(value.__wrapped__)
        if _is_user_class(cls):
            fields |= {name: getattr(value, name, None) for name in getattr(cls, "__slots__", ())}
            class_name = self._describe_class(cls)
            methods = [member for base in cls.__mro__ for member in vars(base).values() if _is_user_function(member)]
            names = {name for method in methods for name in self._names_in(method.__code__).attributes_read}
            names = names | set(attributes)
            return [class_name, self._describe_variables({key: fields[key] for key in fields if key in names}, names)]
        if hasattr(cls, "tolist") and hasattr(cls, "flatten") and len(value.flatten()) <= _MAX_ARRAY_SIZE:
            return str(value.tolist())
        return getattr(value, "__name__", None) if inspect.isbuiltin(value) else cls.__name__

    def _describe_variables(self, values: Mapping[str, object], attributes: Collection[str] = ()) -> object:
        """Describe each value with its name, in the order of the names. Running state is left out."""
        names = sorted((name for name in values if name not in self._ignored), key=str)
        return [[name, self.describe(values[name], attributes)] for name in names]

    def _describe_function(self, function: FunctionType) -> object:
        """Record the function's code and globals as parts, and describe its defaults and the values in its closure."""
        code = function.__code__
        attributes = compiled_names(code)
        if self._is_first_visit(code):
            names = self._names_in(code)
            self._running_state |= names.running_state
            if _is_user_function(function):
                self._parts.setdefault(code.co_name, []).append(self.describe_code(code))
                for name in names.globals:
                    self._record_global(name, function.__globals__, attributes)
                for name in names.imports:
                    self._record_import(name)
        positional = code.co_varnames[: code.co_argcount]
        bound = dict(zip(reversed(positional), reversed(function.__defaults__ or ()), strict=False))
        bound |= function.__kwdefaults__ or {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # The variable may not be assigned yet.
                bound[name] = cell.cell_contents
        return [code.co_name, self._describe_variables(bound, attributes)]

    def _describe_class(self, cls: type) -> str:
        """Record the members and bases of a user's class as a part, and return the name of any class."""
        if _is_user_class(cls) and self._is_first_visit(cls):
            members = {
                name: member
                for name, member in vars(cls).items()
                if not name.startswith(("__", "_abc_")) or _is_user_function(member)
            }
            description = [self._describe_variables(members), [self._describe_class(base) for base in cls.__bases__]]
            self._parts.setdefault(cls.__name__, []).append(description)
        return cls.__name__

    def _record_global(self, name: str, namespace: dict[str, Any], attributes: Collection[str]) -> None:
        """Record a global as a part: the statements that assign it, and its value.

        The value is left out if the code changes it, or if it differs from one start to the next. The statements show
        the settings of an object that cannot be looked into, such as a client.
        """
        if name not in namespace or name.startswith("__") or not self._is_first_visit(namespace, name, *attributes):
            return
        is_stable = name not in self._ignored and not self._is_volatile(name, namespace, set())
        value = self.describe(namespace[name], attributes) if is_stable else None
        description = [self.describe_statements(self._find_assignments(name, namespace)), value]
        if description not in self._parts.setdefault(name, []):
            self._parts[name].append(description)

    def _record_import(self, name: str) -> None:
        """Record a module that a function imports as a part, by its whole source, unless it is a library's."""
        with suppress(ImportError, ValueError):
            package = importlib.util.find_spec(name.partition(".")[0])
            spec = importlib.util.find_spec(name) if package and _is_user_file(package.origin) else None
            if spec and spec.origin:
                self._parts[name] = [self.describe_statements(self._statements_in(spec.origin), sys.modules.get(name))]

    def _find_assignments(self, name: str, namespace: dict[str, Any]) -> list[ast.stmt]:
        """Return the top-level statements that assign this global in its module's file."""
        return [
            statement
            for statement in self._statements_in(namespace.get("__file__"))
            if isinstance(statement, ast.Assign | ast.AnnAssign | ast.AugAssign)
            and any(
                isinstance(node, ast.Name) and node.id == name and isinstance(node.ctx, ast.Store)
                for node in ast.walk(statement)
            )
        ]

    def _is_volatile(self, name: str, namespace: dict[str, Any], checked: set[str]) -> bool:
        """Return whether a global is computed from one of `VOLATILE_NAMES`, directly or through other globals.

        Data from a file counts as stable, unless it is a string. `checked` has the globals that the recursion has
        already entered.
        """
        nodes = [node for statement in self._find_assignments(name, namespace) for node in ast.walk(statement)]
        inputs = {node.id for node in nodes if isinstance(node, ast.Name)} - checked - {name}
        words = inputs | {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        if words & {"open", "read_text", "load"} and not isinstance(namespace.get(name), str):
            return False  # What a file holds counts, wherever the file is.
        if words & VOLATILE_NAMES:
            return True
        return any(self._is_volatile(other, namespace, checked | {name}) for other in inputs)

    def _is_first_visit(self, value: object, *names: str) -> bool:
        """Mark the value as visited with these names, and return whether it had not been."""
        key = (id(value), *names)
        is_first = key not in self._visited
        self._visited[key] = value
        return is_first


def plain_value(value: object) -> object:
    """Convert a value that JSON cannot hold to a list, a number or a string, for the `default` of `json.dumps`.

    Sets are sorted and memory addresses are removed, so that the result is the same in every process.
    """
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    return value.tolist() if hasattr(value, "tolist") else re.sub(r" at 0x[0-9a-fA-F]+", "", str(value))


def with_nested(code: CodeType) -> Iterator[CodeType]:
    """Yield a code object, and those of all the functions, classes and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from with_nested(constant)


def compiled_names(code: CodeType) -> list[str]:
    """Return the names of all the globals, attributes and imports in the code, in sorted order."""
    return sorted({name for part in with_nested(code) for name in part.co_names})


def local_variables(code: CodeType) -> set[str]:
    """Return the names of a function's local variables, without its named parameters."""
    return {*code.co_varnames, *code.co_cellvars} - set(inspect.getargs(code).args)


def _parse_file(file: str | None) -> list[ast.stmt]:
    """Return a file's top-level statements, or none if there is no such file or it cannot be parsed."""
    try:
        return ast.parse(importlib.util.decode_source(Path(file or "").read_bytes())).body
    except (OSError, SyntaxError, TypeError, ValueError):
        return []


def _is_user_file(file: str | None) -> bool:
    """Return whether the file is the user's own, and not part of Python, aapo or an installed package."""
    return file is not None and not file.startswith(_LIBRARIES) and not re.search("(site|dist)-packages", file)


def _is_user_function(value: object) -> bool:
    """Return whether this is a plain function from a file that is not part of Python, aapo or an installed package."""
    return isinstance(value, FunctionType) and _is_user_file(value.__code__.co_filename)


def _is_user_class(cls: type) -> bool:
    """Return whether the class comes from the user's own file, from `__main__`, or from a module that is not loaded."""
    module = sys.modules.get(cls.__module__)
    return module is None or cls.__module__ == "__main__" or _is_user_file(getattr(module, "__file__", None))
