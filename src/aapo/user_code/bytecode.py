"""Reading a function by its bytecode, which is how tools and environments are fingerprinted.

These digests are in the reference model's seeds and cache keys and in evaluations' identities, so they must stay
exactly as they are. They differ between minor versions of Python.
"""

import ast
import dis
from types import CodeType, ModuleType

from aapo.user_code.fingerprint import (
    CONSTRUCTORS,
    MUTATING_METHODS,
    VOLATILE_NAMES,
    CodeNames,
    Walker,
    local_variables,
    with_nested,
)

ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")


class BytecodeWalker(Walker):
    """Fingerprints a function by its instructions."""

    def read_names(self, code: CodeType) -> CodeNames:
        """Return the globals, imports and attributes that the bytecode uses, and the state that it changes."""
        return read_bytecode_names(code)

    def describe_code(self, code: CodeType) -> object:
        """Return the code's instructions, parameter names and exception table as data to be hashed."""
        steps = [
            [step.opname, self.describe(step.argval) if step.opcode in dis.hasconst else str(step.argval)]
            for step in dis.get_instructions(code)
        ]
        return [steps, code.co_varnames[: code.co_argcount + code.co_kwonlyargcount], code.co_exceptiontable.hex()]

    def describe_statements(self, statements: list[ast.stmt], module: ModuleType | None = None) -> object:
        """Return each statement as source text, to be hashed. `module` is ignored."""
        return [ast.unparse(statement) for statement in statements]


def instructions(code: CodeType) -> list[dis.Instruction]:
    """Return the instructions of the code and of all the code nested in it."""
    return [step for part in with_nested(code) for step in dis.get_instructions(part) if step.opname != "EXTENDED_ARG"]


def read_bytecode_names(code: CodeType) -> CodeNames:
    """Return the globals, imports and attributes that a function's bytecode uses, and the state that it changes."""
    steps = instructions(code)

    def arguments_of(*operations: str) -> list[str]:
        return list(dict.fromkeys(step.argval for step in steps if step.opname in operations))

    return CodeNames(
        globals=arguments_of("LOAD_GLOBAL", "LOAD_NAME"),
        imports=arguments_of("IMPORT_NAME"),
        attributes_read=arguments_of(*ATTRIBUTE_LOADS),
        partial_attributes=code.co_names,
        running_state=_find_running_state(code, steps),
    )


def _find_running_state(code: CodeType, steps: list[dis.Instruction]) -> set[str]:
    """Return the names of the attributes and outer variables that the code changes, such as counters and caches.

    For a constructor, return only the attributes that it sets on a line that uses one of `VOLATILE_NAMES`.
    """
    if code.co_name in CONSTRUCTORS:
        lines = {_start(step)[0] for step in steps if isinstance(step.argval, str) and step.argval in VOLATILE_NAMES}
        return {step.argval for step in steps if step.opname == "STORE_ATTR" and _start(step)[0] in lines}
    state = set()
    local = local_variables(code)
    # In a.b.append(x) and a.b[k] = x, the loads of a and b start at the same place in the source as the change.
    last_loaded: dict[object, str] = {}
    for step in steps:
        operation, name = step.opname, step.argval
        is_attribute = operation in ATTRIBUTE_LOADS
        if operation in ("STORE_GLOBAL", "STORE_ATTR") or (operation == "STORE_DEREF" and name not in local):
            state.add(name)
        elif operation in ("STORE_SUBSCR", "DELETE_SUBSCR") or (is_attribute and name in MUTATING_METHODS):
            state.add(last_loaded.get(_start(step), ""))
        elif operation.startswith("LOAD_") and operation != "LOAD_CONST" and isinstance(name, str):
            last_loaded[_start(step)] = name if is_attribute or name not in local else ""
    return state - {""}


def _start(step: dis.Instruction) -> tuple[int | None, int | None]:
    """Return the line and column at which an instruction's source starts."""
    return (step.positions.lineno, step.positions.col_offset) if step.positions else (None, None)
