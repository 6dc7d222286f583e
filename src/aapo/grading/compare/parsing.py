"""Parsing LaTeX into SymPy through Math-Verify. This may never finish, so only worker processes call it."""

import re
from functools import lru_cache

import sympy
from latex2sympy2_extended import NormalizationConfig
from math_verify import LatexExtractionConfig, parse

# `normalise_latex` and `split_items` have already dealt with units and boxes.
_NORMALISATION = NormalizationConfig(basic_latex=True, units=False, malformed_operators=True, boxed="none")
_EXTRACTION = [LatexExtractionConfig(boxed_match_priority=-1, normalization_config=_NORMALISATION)]
_CONSTANTS = {"e": sympy.E, "i": sympy.I}
_TEXT_OR_ACCENT = r"\\(?:text|math|operatorname|begin|end|d?dot|bar|hat|vec|tilde|over|wide)[a-z]* ?\{[^{}]*\}"
# The other alternatives pass over text, accents, commands and subscripts, so that the group holds only plain variables.
_VARIABLE = re.compile(rf"{_TEXT_OR_ACCENT}|\\[a-zA-Z]+|_ ?(?:\{{[^{{}}]*\}}|\w)|([a-zA-Z])")


@lru_cache(maxsize=4096)
def parse_latex(latex: str) -> sympy.Basic | sympy.MatrixBase | None:
    """Return the SymPy expression, relation, set or matrix that the text denotes, or None if it does not parse.

    A rising pair such as "(1, 2)" gives an open interval, while "(2, 1)" gives a tuple.
    Variables lose their case, so X and x are the same symbol, unless the text has both.
    """
    # The parser takes E_1 for a number, and knows few commands in a subscript.
    latex = re.sub(r"(?<![a-zA-Z])E(?=_)", r"\\upsilon", latex)
    latex = re.sub(r"_ ?\{ ?\\(max|min|odot|oplus) ?\}", r"_{\\text{\1}}", latex)
    results = parse(f"$${_keep_cases_apart(latex)}$$", _EXTRACTION, "no_fallback", "first_match", parsing_timeout=0)
    return results[0] if results else None


def _keep_cases_apart(latex: str) -> str:
    r"""Put a hat on each capital variable whose small letter is also used: "R - r" gives "\hat{R} - r"."""
    letters = set(_VARIABLE.findall(latex))
    capitals = {letter for letter in letters if letter.isupper() and letter.lower() in letters} - {"E"}
    return _VARIABLE.sub(lambda match: rf"\hat{{{match[1]}}}" if match[1] in capitals else match[0], latex)


def parse_exact_expressions(*texts: str) -> list[sympy.Expr] | None:
    """Parse each LaTeX text into an expression with fractions for decimals, constant e and i, and real unknowns.

    Return None if any text does not parse, or is something else, such as a set, a relation or a matrix.
    """
    parsed = [parse_latex(text) for text in texts]
    if not all(isinstance(value, sympy.Expr) for value in parsed):
        return None
    return [make_exact(value) for value in parsed]


def find_unknowns(latex: str) -> set[sympy.Symbol]:
    """Return the free symbols of the LaTeX text, other than e and i. There are none if it does not parse."""
    symbols: set[sympy.Symbol] = getattr(parse_latex(latex), "free_symbols", set())
    return {symbol for symbol in symbols if symbol.name not in _CONSTANTS}


def make_exact(expression: sympy.Expr) -> sympy.Expr:
    """Replace decimals with fractions, the symbols e and i with the constants, and other symbols with real ones."""
    replacements = {number: sympy.Rational(str(number)) for number in expression.atoms(sympy.Float)}
    for symbol in expression.free_symbols:
        replacements[symbol] = _CONSTANTS.get(symbol.name, sympy.Symbol(symbol.name, real=True))
    return expression.xreplace(replacements)
