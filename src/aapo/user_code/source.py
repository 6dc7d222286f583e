"""Reading a function by its source, which is how rewards are fingerprinted.

Comments, docstrings, layout and the minor version of Python do not count. A function whose source is missing, or is not
that of the running code, is known by its code object instead.
"""

import ast
import inspect
from types import CodeType, FunctionType, ModuleType

from aapo.user_code.bytecode import read_bytecode_names
from aapo.user_code.definitions import Definition, find_definition
from aapo.user_code.fingerprint import (
    CONSTRUCTORS,
    MUTATING_METHODS,
    VOLATILE_NAMES,
    CodeNames,
    Walker,
    compiled_names,
    local_variables,
    with_nested,
)


class SourceWalker(Walker):
    """Fingerprints a function by its syntax tree."""

    def read_names(self, code: CodeType) -> CodeNames:
        """Return the globals, imports and attributes that a function uses, and the state that it changes.

        They are read from its source or, if that cannot be found, from its bytecode.
        """
        definition = find_definition(code)
        if definition is None:
            return read_bytecode_names(code)
        nodes = _body_nodes(definition)
        names = compiled_names(code)
        variables = {node.id for node in nodes if isinstance(node, ast.Name)}
        imports = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
        imports += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
        read = [node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load)]
        return CodeNames(
            globals=[name for name in names if name in variables],  # The compiled names hold no local variables.
            imports=imports,
            attributes_read=[_mangle(name, names) for name in read],
            partial_attributes=names,
            running_state={_mangle(name, names) for name in _find_running_state(code, nodes)},
        )

    def describe_code(self, code: CodeType) -> object:
        """Return a function's parameters and the syntax of its body, without docstrings, as data to be hashed.

        If its source cannot be found, its bytecode is described instead.
        """
        if code.co_qualname.startswith("__create_fn__."):
            return inspect.getargs(code)  # `dataclasses` wrote this method, and its body differs between versions.
        definition = find_definition(code)
        if definition is None:
            return [_describe_code_object(part) for part in with_nested(code)]
        # Defaults and decorators are left out, because the walker describes the values that they gave.
        return [type(definition).__name__, inspect.getargs(code), _describe_syntax(definition.body)]

    def describe_statements(self, statements: list[ast.stmt], module: ModuleType | None = None) -> object:
        """Return the syntax of the statements as data to be hashed.

        With `module`, this also describes those of its functions whose source has been edited since it was imported.
        """
        # If the file was edited after the module was imported, the functions that still run count as well.
        outdated = [code for code in _defined_code(module) if not find_definition(code)] if module else []
        return [_describe_syntax(statements), [self.describe_code(code) for code in outdated]]


def keywords_read(code: CodeType) -> set[str] | None:
    """Return the keys that a function reads as `kwargs["key"]` or `kwargs.get("key")`.

    Return None if it may use its **kwargs in any other way, or if its source cannot be found.
    """
    definition = find_definition(code)
    if definition is None:
        return None
    nodes = _body_nodes(definition)
    keys: dict[ast.AST, str] = {}  # This maps the node of a variable to the key that is taken from it there.
    for node in nodes:
        match node:
            case ast.Subscript(variable, ast.Constant(str(key))) | ast.Call(
                ast.Attribute(variable, "get"), [ast.Constant(str(key)), *_]
            ):
                keys[variable] = key
            case ast.Call(ast.Name("locals" | "vars")):
                return None
    name = inspect.getargs(code).varkw
    uses = [node for node in nodes if isinstance(node, ast.Name) and node.id == name]
    return {keys[use] for use in uses} if all(use in keys for use in uses) else None


def _body_nodes(definition: Definition) -> list[ast.AST]:
    """Return every syntax node in the function's body, at any depth."""
    body = [definition.body] if isinstance(definition, ast.Lambda) else definition.body
    return [node for statement in body for node in ast.walk(statement)]


def _find_running_state(code: CodeType, nodes: list[ast.AST]) -> set[str]:
    """Return the names of the attributes and outer variables that the code changes, such as counters and caches.

    For a constructor, return only the attributes that it sets with the help of one of `VOLATILE_NAMES`.
    """
    if code.co_name in CONSTRUCTORS:
        state = set()
        for assignment in (node for node in nodes if isinstance(node, ast.Assign | ast.AnnAssign)):
            parts = list(ast.walk(assignment))
            words = {part.id for part in parts if isinstance(part, ast.Name)}
            words |= {part.attr for part in parts if isinstance(part, ast.Attribute)}
            if words & VOLATILE_NAMES:
                state |= _assigned_attributes(parts)
        return state
    state = _assigned_attributes(nodes)
    local = local_variables(code)
    assigned = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    for node in nodes:
        if isinstance(node, ast.Global | ast.Nonlocal):
            state |= assigned.intersection(node.names) - local
        match _mutated_container(node):
            case ast.Attribute(_, name):
                state.add(name)
            case ast.Name(name) if name not in local:
                state.add(name)
    return state


def _assigned_attributes(nodes: list[ast.AST]) -> set[str]:
    return {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)}


def _mutated_container(node: ast.AST) -> ast.expr | None:
    """Return the expression of the container that this node changes in place, or None if it changes none.

    That is `a.b` for each of `a.b[i][j] = x`, `del a.b[i]` and `a.b[i].append`.
    """
    match node:
        case ast.Subscript(container, _, ast.Store() | ast.Del()):
            pass
        case ast.Attribute(container, method) if method in MUTATING_METHODS:
            pass
        case _:
            return None
    while isinstance(container, ast.Subscript):
        container = container.value
    return container


def _mangle(name: str, compiled: list[str]) -> str:
    """Return a private name as it appears among the `compiled` names, and any other name unchanged.

    In the class Judge, "__weight" gives "_Judge__weight".
    """
    return next((full for full in compiled if name.startswith("__") and full.endswith(name)), name)


def _describe_syntax(root: object) -> list[object]:
    """Return a syntax tree as a flat list, without docstrings. Unlike `ast.dump`, it is the same in every Python."""
    description: list[object] = []
    pending = [root]
    while pending:
        item = pending.pop()
        if isinstance(item, ast.AST):
            # A field that a later Python adds is empty in code that an earlier Python can run.
            fields = {name: value for name, value in ast.iter_fields(item) if value not in (None, [])}
            description.append([type(item).__name__, *fields])
            if isinstance(item, ast.JoinedStr):  # Some versions put empty strings among an f-string's parts.
                fields["values"] = [part for part in item.values if getattr(part, "value", None) != ""]
            pending += fields.values()
        elif isinstance(item, list):
            children = [child for child in item if not _is_docstring(child)]
            description.append(len(children))
            pending += children
        else:
            description.append(ascii(item))
    return description


def _is_docstring(node: object) -> bool:
    """Return whether the node is a statement that is only a string, wherever it stands."""
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant) and isinstance(node.value.value, str)


def _describe_code_object(code: CodeType) -> list[object]:
    """Describe a code object, without its file, its line numbers or the code nested in it."""
    constants = [item for item in code.co_consts if not isinstance(item, CodeType)]
    texts = [sorted(map(ascii, item)) if isinstance(item, frozenset) else ascii(item) for item in constants]
    return [(code.co_code + code.co_exceptiontable).hex(), code.co_names, code.co_varnames, code.co_freevars, texts]


def _defined_code(module: ModuleType) -> list[CodeType]:
    """Return the code of the functions and methods that a module's own file defined."""
    values = list(vars(module).values())
    values += [member for value in values if isinstance(value, type) for member in vars(value).values()]
    functions = [inspect.getattr_static(value, "__wrapped__", value) for value in values]
    codes = [function.__code__ for function in functions if isinstance(function, FunctionType)]
    return [code for code in codes if code.co_filename == module.__file__]
