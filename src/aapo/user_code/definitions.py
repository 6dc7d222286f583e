"""Finding the `def` or `lambda` that a running function was compiled from.

`inspect.getsource` cannot tell lambdas on one line apart, and trusts a file that was edited after it was imported.
"""

import __future__

import ast
import dis
import linecache
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from types import CodeType

from aapo.user_code.fingerprint import with_nested

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda


def find_definition(code: CodeType) -> Definition | None:
    """Return the syntax tree of the `def` or `lambda` that the code was compiled from, in its file or notebook cell.

    Return None if the source is missing, or has been edited so that it no longer compiles to this code.
    """
    source: str | bytes
    try:
        source = Path(code.co_filename).read_bytes()
    except (OSError, ValueError):
        source = "".join(linecache.getlines(code.co_filename))  # A notebook keeps the text of its cells here.
    # A cell inherits `from __future__ import annotations` from earlier cells, and may use `await` at its top level.
    flags = (code.co_flags & __future__.annotations.compiler_flag) | ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
    # A notebook compiles a cell one statement at a time, which can give other bytecode than compiling it whole.
    for by_statement in (False, True):
        definitions, modules = _compile_source(source, flags, by_statement)
        for position in _find_positions(code, modules):
            if position in definitions:
                return definitions[position]
    return None


@lru_cache(maxsize=32)
def _compile_source(
    source: str | bytes, flags: int, by_statement: bool
) -> tuple[dict[object, Definition], list[CodeType]]:
    """Return the source's function definitions by their positions, and its compiled code.

    With `by_statement`, each top-level statement is compiled by itself. Both are empty if the source is not valid.
    """
    with suppress(SyntaxError, ValueError, RecursionError), warnings.catch_warnings(action="ignore"):
        tree = ast.parse(source)
        definitions: dict[object, Definition] = {
            (node.lineno, node.end_lineno, node.col_offset, node.end_col_offset): node
            for node in ast.walk(tree)
            if isinstance(node, Definition)
        }
        units = [ast.Module([statement], []) for statement in tree.body] if by_statement else [tree]
        return definitions, [compile(unit, "<source>", "exec", flags, dont_inherit=True) for unit in units]
    return {}, []


def _find_positions(code: CodeType, modules: list[CodeType]) -> Iterator[dis.Positions | None]:
    """Yield the position in the source of each function in these modules that has the same code."""
    wanted = _without_positions(code)
    for parent in (part for module in modules for part in with_nested(module)):
        for child in parent.co_consts:
            if isinstance(child, CodeType) and child.co_name == code.co_name and _without_positions(child) == wanted:
                # A code object knows only its first line, but the instruction that loads it has the columns too.
                yield from (step.positions for step in dis.get_instructions(parent) if step.argval is child)


def _without_positions(code: CodeType) -> CodeType:
    """Return a copy of the code without line and column numbers, so that equal code on other lines compares equal."""
    constants = tuple(_without_positions(item) if isinstance(item, CodeType) else item for item in code.co_consts)
    return code.replace(co_firstlineno=1, co_linetable=b"", co_consts=constants)
