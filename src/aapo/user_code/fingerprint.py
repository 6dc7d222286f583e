"""A digest of each thing that a user's function reaches, so that an edit is seen and can be named.

Paths, comments and docstrings have no part in it, and neither has the state that the function keeps as it runs.
"""

import ast
import dis
import enum
import functools
import importlib.util
import inspect
import numbers
import os
import re
import sys
import sysconfig
from argparse import Namespace
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from aapo.user_code.bytecode import VOLATILE_NAMES, names_used, running_state, with_nested
from aapo.utils.storage import digest

_LIBRARIES = (sysconfig.get_path("stdlib"), f"{Path(__file__).parents[1]}{os.sep}", "<frozen", "frozen", "built-in")
_MAX_DEPTH = 60
_MAX_ARRAY = 100_000  # elements; a larger one is a model's weights


def fingerprint(function: Any) -> dict[str, str]:
    """By the name of each function, class and variable. The empty name stands for what was bound to it."""
    scout = _Walk(())
    scout.describe(function)
    walk = _Walk(scout.state)
    walk.parts[""] = [walk.describe(function)]
    return {name: digest(sorted(map(digest, described))) for name, described in walk.parts.items()}


def plain_value(value: Any) -> Any:
    """For a cell that JSON cannot hold: the same in every process, which its repr may not be."""
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    return value.tolist() if hasattr(value, "tolist") else re.sub(r" at 0x[0-9a-fA-F]+", "", str(value))


class _Walk:
    def __init__(self, skipped: Collection[str]) -> None:
        self.skipped, self.state = skipped, set[str]()
        self.parts: dict[str, list[Any]] = {}
        self._seen: dict[object, Any] = {}  # holds the objects too, so that no id is used twice
        self._inside: list[int] = []
        self._statements: dict[str, list[ast.stmt]] = {}

    def describe(self, value: Any, attributes: Collection[str] = ()) -> Any:
        """`attributes` are the names that the code which holds this value looks up on anything."""
        if value is None or isinstance(value, str | bytes | numbers.Number | enum.Enum | range | slice):
            return repr(value)
        if id(value) in self._inside or len(self._inside) > _MAX_DEPTH:
            return "..."
        self._inside.append(id(value))
        try:
            return self._describe_object(value, attributes)
        except Exception:  # looking into a user's object runs its code, which may raise anything
            return type(value).__name__
        finally:
            self._inside.pop()

    def _describe_object(self, value: Any, attributes: Collection[str]) -> Any:
        inner = functools.partial(self.describe, attributes=attributes)
        match value:
            case list() | tuple():
                return list(map(inner, value))
            case set() | frozenset():
                return sorted(map(str, map(inner, value)))
            case dict():
                return [[inner(key), inner(item)] for key, item in list(value.items())]
            case re.Pattern():
                return [repr(value.pattern), value.flags]
            case CodeType():
                return self._code(value)
            case FunctionType():
                return self._function(value)
            case MethodType():
                return [inner(value.__func__), inner(value.__self__)]
            case functools.partial():
                bound: Mapping[str, Any] = {"arguments": value.args, **value.keywords}
                with suppress(TypeError, ValueError):
                    bound = inspect.signature(value.func).bind_partial(*value.args, **value.keywords).arguments
                names = getattr(getattr(value.func, "__code__", None), "co_names", ())
                return [inner(value.func), self._named(bound, names)]
            case property():
                return inner(value.fget)
            case functools.cached_property():
                self.state.add(str(value.attrname))
                return inner(value.func)
            case type():
                return self._class(value)
            case ModuleType():
                if _is_own(vars(value).get("__file__")):
                    for name in attributes:
                        self._global(name, vars(value), attributes)
                    return "module"
                return value.__name__
            case Namespace() | SimpleNamespace():  # a script's arguments also hold max_steps
                return self._named({name: item for name, item in vars(value).items() if name in attributes})
        return self._instance(value, attributes)

    def _instance(self, value: Any, attributes: Collection[str]) -> Any:
        kind, fields = type(value), dict(getattr(value, "__dict__", {}))
        if isinstance(value, staticmethod | classmethod) or "__wrapped__" in fields:
            return self.describe(value.__wrapped__)
        if _is_own_class(kind):
            slots = {name: getattr(value, name, None) for name in getattr(kind, "__slots__", ())}
            described = self._class(kind)
            methods = [one for base in kind.__mro__ for one in vars(base).values() if isinstance(one, FunctionType)]
            read = [names_used(one.__code__, "LOAD_ATTR", "LOAD_METHOD") for one in methods if _is_own_function(one)]
            names = {name for names in read for name in names} | set(attributes)
            return [
                described,
                self._named({key: item for key, item in (fields | slots).items() if key in names}, names),
            ]
        if hasattr(kind, "tolist") and hasattr(kind, "flatten") and len(value.flatten()) <= _MAX_ARRAY:
            return str(value.tolist())
        return getattr(value, "__name__", None) if inspect.isbuiltin(value) else kind.__name__

    def _named(self, values: Mapping[Any, Any], attributes: Collection[str] = ()) -> Any:
        kept = sorted((name for name in values if name not in self.skipped), key=str)
        return [[name, self.describe(values[name], attributes)] for name in kept]

    def _code(self, code: CodeType) -> Any:
        steps = [
            [one.opname, self.describe(one.argval) if one.opcode in dis.hasconst else str(one.argval)]
            for one in dis.get_instructions(code)
        ]
        return [steps, code.co_varnames[: code.co_argcount + code.co_kwonlyargcount], code.co_exceptiontable.hex()]

    def _function(self, function: FunctionType) -> Any:
        """Its code and globals are parts of their own. What is bound to it belongs to whatever holds it."""
        code = function.__code__
        attributes = sorted({name for part in with_nested(code) for name in part.co_names})
        if self._is_new(code):
            self.state |= running_state(code)
            if _is_own_function(function):
                self.parts.setdefault(code.co_name, []).append(self._code(code))
                for name in names_used(code, "LOAD_GLOBAL", "LOAD_NAME"):
                    self._global(name, function.__globals__, attributes)
                for name in names_used(code, "IMPORT_NAME"):
                    self._late_import(name)
        defaults = zip(
            reversed(code.co_varnames[: code.co_argcount]), reversed(function.__defaults__ or ()), strict=False
        )
        bound = {**dict(defaults), **(function.__kwdefaults__ or {})}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not yet assigned
                bound[name] = cell.cell_contents
        return [code.co_name, self._named(bound, attributes)]

    def _class(self, kind: type) -> str:
        if _is_own_class(kind) and self._is_new(kind):
            members = {
                name: member
                for name, member in vars(kind).items()
                if not name.startswith(("__", "_abc_"))
                or (isinstance(member, FunctionType) and _is_own_function(member))
            }
            described = [self._named(members), list(map(self._class, kind.__bases__))]
            self.parts.setdefault(kind.__name__, []).append(described)
        return kind.__name__

    def _global(self, name: str, space: dict[str, Any], attributes: Collection[str]) -> None:
        if name not in space or name.startswith("__") or not self._is_new(space, name, *attributes):
            return
        statements = self._assignments(name, space)
        is_steady = name not in self.skipped and not self._is_volatile(name, space, set())
        described = [list(map(ast.unparse, statements)), self.describe(space[name], attributes) if is_steady else None]
        if described not in self.parts.setdefault(name, []):
            self.parts[name].append(described)

    def _late_import(self, name: str) -> None:
        """A module that is imported only when the function runs counts whole."""
        with suppress(ImportError, ValueError):
            spec = importlib.util.find_spec(name.partition(".")[0])
            if spec and _is_own(spec.origin) and (spec := importlib.util.find_spec(name)) and spec.origin:
                self.parts[name] = [list(map(ast.unparse, self._top_level(spec.origin)))]

    def _assignments(self, name: str, space: dict[str, Any]) -> list[ast.stmt]:
        """They show the settings of an object that we cannot look into, such as a client."""
        return [
            statement
            for statement in self._top_level(space.get("__file__"))
            if isinstance(statement, ast.Assign | ast.AnnAssign | ast.AugAssign)
            and any(
                isinstance(node, ast.Name) and node.id == name and isinstance(node.ctx, ast.Store)
                for node in ast.walk(statement)
            )
        ]

    def _is_volatile(self, name: str, space: dict[str, Any], asked: set[str]) -> bool:
        nodes = [node for statement in self._assignments(name, space) for node in ast.walk(statement)]
        names = {node.id for node in nodes if isinstance(node, ast.Name)} - asked - {name}
        words = names | {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        if words & {"open", "read_text", "load"} and not isinstance(space.get(name), str):
            return False  # what a file holds counts, wherever the file is
        return bool(words & VOLATILE_NAMES) or any(self._is_volatile(one, space, asked | {name}) for one in names)

    def _top_level(self, file: Any) -> list[ast.stmt]:
        if file not in self._statements:
            self._statements[file] = []
            with suppress(OSError, SyntaxError, TypeError, ValueError):
                self._statements[file] = ast.parse(importlib.util.decode_source(Path(file).read_bytes())).body
        return self._statements[file]

    def _is_new(self, thing: object, *names: str) -> bool:
        key = (id(thing), *names)
        is_new = key not in self._seen
        self._seen[key] = thing
        return is_new


def _is_own(file: str | None) -> bool:
    """Libraries are upgraded without changing what a reward means."""
    return file is not None and not file.startswith(_LIBRARIES) and not re.search("(site|dist)-packages", file)


def _is_own_function(function: FunctionType) -> bool:
    return _is_own(function.__code__.co_filename)


def _is_own_class(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    return module is None or kind.__module__ == "__main__" or _is_own(getattr(module, "__file__", None))
