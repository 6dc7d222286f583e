"""LaTeX to SymPy, through Math-Verify. This can run without bound, so only workers call it."""

import re
from functools import lru_cache
from typing import Any

import sympy
from latex2sympy2_extended import NormalizationConfig
from math_verify import LatexExtractionConfig, parse

_AS_WRITTEN = NormalizationConfig(basic_latex=True, units=False, malformed_operators=True, boxed="none")
_EXTRACTION = [LatexExtractionConfig(boxed_match_priority=-1, normalization_config=_AS_WRITTEN)]


@lru_cache(maxsize=4096)
def parsed(latex: str) -> Any:
    # The parser takes E_1 for a number, and knows few commands in a subscript.
    latex = re.sub(r"(?<![a-zA-Z])E(?=_)", r"\\upsilon", latex)
    latex = re.sub(r"_ ?\{ ?\\(max|min|odot|oplus) ?\}", r"_{\\text{\1}}", latex)
    found = parse(f"$${latex}$$", _EXTRACTION, "no_fallback", "first_match", parsing_timeout=0)
    return found[0] if found else None


def exact(expression: Any) -> Any:
    """Decimals as fractions, and e and i as the constants, however the parser took them."""
    changes = {number: sympy.Rational(str(number)) for number in expression.atoms(sympy.Float)}
    for symbol in expression.free_symbols:
        changes[symbol] = {"e": sympy.E, "i": sympy.I}.get(symbol.name, sympy.Symbol(symbol.name, real=True))
    return expression.xreplace(changes)
