"""Rewriting an answer into the plain LaTeX that Math-Verify parses correctly."""

import re
import unicodedata

from aapo.grading.normalise.brackets import find_closing_bracket
from aapo.grading.normalise.numerals import quantity_to_digits
from aapo.grading.normalise.units import SCALE_WORDS

MAX_ANSWER_CHARACTERS = 2000

_UNICODE_TO_LATEX = str.maketrans(
    {
        "−": "-", "–": "-", "×": r"\times ", "·": r"\cdot ", "÷": "/", "π": r"\pi ", "∞": r"\infty ",
        "±": r"\pm ", "∓": r"\mp ", "≤": r"\le ", "≥": r"\ge ", "≠": r"\ne ", "∪": r"\cup ", "√": r"\sqrt",
        "°": r"^\circ ", "∛": r"\sqrt[3]", "∅": r"\emptyset ", "∈": r"\in ", "∩": r"\cap ", "ℝ": r"\mathbb{R}",
        "≈": r"\approx ", "∀": r"\forall ", "⩽": r"\le ", "⩾": r"\ge ", "⋅": r"\cdot ", "∠": r"\angle ", "⁄": "/",
        "α": r"\alpha ", "β": r"\beta ", "θ": r"\theta ", "λ": r"\lambda ", "ω": r"\omega ", "φ": r"\phi ",
        "、": ",", "。": ".", "€": "", "£": "", "¥": "", "~": " ",
        **{vulgar: " " + unicodedata.normalize("NFKC", vulgar).replace("⁄", "/") for vulgar in "½¼¾⅓⅔⅕⅖⅗⅘⅙⅚⅛⅜⅝⅞"},
        **{chr(full_width): chr(full_width - 0xFEE0) for full_width in range(0xFF01, 0xFF5E)},
    }
)  # fmt: skip
_SUPERSCRIPTS = re.compile("[⁰¹²³⁴-⁹⁻]+")
_SUPERSCRIPT_TO_ASCII = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_COMMAND_SYNONYMS = {
    "dfrac": r"\frac", "tfrac": r"\frac", "cfrac": r"\frac", "dbinom": r"\binom", "tbinom": r"\binom",
    "leq": r"\le", "leqslant": r"\le", "geq": r"\ge", "geqslant": r"\ge", "neq": r"\ne", "lt": "<", "gt": ">",
    "varnothing": r"\emptyset", "varphi": r"\phi", "varepsilon": r"\epsilon", "ast": "*", "colon": ":",
    "lvert": "|", "rvert": "|", "vert": "|", "lbrace": r"\{", "rbrace": r"\}", "lbrack": "[", "rbrack": "]",
    "vee": r"\lor", "wedge": r"\land", "middle": "", "limits": "", "tg": r"\tan",
}  # fmt: skip
_DOUBLED_BACKSLASH = re.compile(r"\\\\(?=[a-zA-Z]{2})")  # \\frac
_TEXT_COMMAND = re.compile(r"\\text(?:bf|rm)? ?\{([^{}]*)\}\.?")

_DECIMAL = r"(?<![\w.])(\d+\.?\d*|\.\d+)"
_FUNCTIONS = "arcsin|arccos|arctan|sqrt|sinh|cosh|tanh|sin|cos|tan|exp|log|ln|pi"
_OR = r"(?:(?<![a-zA-Z\\])or(?![a-zA-Z])|或者?|\\lor)"
_AND = r"(?:(?<![a-zA-Z\\])and(?![a-zA-Z])|[且和]|\\land)"
# These are applied in order, and later ones rely on earlier ones.
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        # Drop LaTeX's thousands separators: 12,\!345 and 12{,}345.
        (r"(?<=\d)(?:, ?\\!|\{,\}|\\,|\\ ) ?(?=\d{3}(?!\d))", ""),
        # Drop delimiters and sizes: $, \(, \left, \Big, \displaystyle.
        (r"\\?\$|(?<!\\)\\[()\[\]!]|\\(?:left|right)(?![a-zA-Z])\.?|\\[bB]igg?[lr]?\b|\\(?:display|text)style", ""),
        (r"(?<!\\)\\[,;: ]|\\q?quad\b|\s+", " "),
        # Stars at the ends are Markdown's bold. In the middle they are Python's power.
        (r"^[ *]+|[ *]+$", ""),
        (r"\*\*", "^"),
        (r"<=", r"\\le "),
        (r">=", r"\\ge "),
        (r"(?<=[a-zA-Z]) != ?|\\not ?=", r"\\ne "),
        # {3 \over 7} and {11 \choose 2}
        (r"\{([^{}]*)\\over(?![a-z])([^{}]*)\}|^([^{}]*)\\over(?![a-z])([^{}]*)$", r"\\frac{\1\3}{\2\4}"),
        (r"\{([^{}]*)\\choose([^{}]*)\}", r"\\binom{\1}{\2}"),
        (r"(?<=\d)\{,\}(?=\d)", "."),  # 2{,}75
        (r"\\math(?:bb|bf) ?(?:\{ ?R ?\}|R)", r"\\mathbb{R}"),
        # Drop a leading \approx, a \phantom, and the point in -1./4.
        (r"^\\approx|\\phantom ?(?:\{[^{}]*\}|.)|(?<=\d)\.(?=[/*+])", ""),
        (r"_ ?\{ ?(\w) ?\}", r"_\1"),  # a_{1}
        # Drop the fonts of maths, and write every font of text as \text.
        (r"\{ ?\\(?:rm|bf|it) ", r"\\text{"),
        (r"\\(?:mathbf|boldsymbol|bm|mathit|underline)\b ?\{([^{}]*)\}", r"\1"),
        (r"\\(?:mathrm|textrm|textbf|textit|textnormal|texttt|mbox)\b", r"\\text"),
        # Move constants, "or", "and" and numbers out of \text: \text{e}, \text{ or } and \text{6}.
        (r"\\(?:text|operatorname) ?\{([eij])\}", r" \1"),
        (rf"\\text ?\{{ ?,? ?\(?({_OR}|{_AND}) ?([^{{}}]*?)\)? ?\}}", r" \1 \\text{\2}"),
        (r"\\text ?\{ ?([-+\d.,/: ]*|\\?%) ?\}", r"\1"),
        # Chinese scale words may have a unit after them: 3万元.
        (r"(?<=\d) ?(?:\\text ?\{ ?)?万[^\x00-\x7f]{0,3}(?: ?\}(?=$| ?,))?", r"\\times 10^{4}"),
        (r"(?<=\d) ?(?:\\text ?\{ ?)?亿[^\x00-\x7f]{0,3}(?: ?\}(?=$| ?,))?", r"\\times 10^{8}"),
        # These words have a symbol.
        (
            r"(?i)^(?:\\text ?\{ ?)?(?:no (?:real )?solutions?|(?:the )?empty set|\\\{ ?\\\})(?: ?\})?\.?$",
            r"\\emptyset",
        ),
        (r"(?i)^infinity\.?$", r"\\infty"),
        (r"(?i)^(?:\\text ?\{ ?)?all real(?:s| numbers)(?: ?\})?\.?$", r"\\mathbb{R}"),
        (r"\\text ?\{ ?per ?cent ?\}|\bper ?cent\b|\\?%", r"\\%"),
        (r"(?i)(?<![\w:.])(1[0-2]|0?[1-9]) ?(?:\\text ?\{ ?)?o['’]clock(?: ?\})?", r"\1:00"),
        (r"(?<=\d) \((?:\\%|\^\\circ ?[CF]?)?\)$", ""),  # 8 (%) and 8 (°C)
        (r"(?<=[)\]]) ?U ?(?=[(\[])", r"\\cup "),  # (1, 2) U (3, 4)
        # "x < 2 : (-\infty, 2)" says one thing twice, so keep only the interval.
        (r"^(?!.*\\\{)(?=[^:]*(?:[<>]|\\[lg]e))[^:]*:+ ?(?=[(\[][^:,]*,[^:]*[)\]]\.?$)", ""),
        (r"\\equiv\b(?!.*mod)", "="),
        (r"\+/-", r"\\pm "),
        (rf"(?:\b(?:np|math)\.|(?<![\\a-zA-Z{{]))({_FUNCTIONS})(?![a-zA-Z])", r"\\\1"),  # sqrt and np.sqrt
        (_DECIMAL + r"[eE]\+?(-?)0*(\d+)(?![\d.])", r"\1\\times 10^{\2\3}"),  # 6.6e-34
        (r"(?<=\d) ?[xX*] ?10\^", r"\\times 10^"),  # 6.6 x 10^5
        # Add the braces that 10^-34 and \sqrt28 lack.
        (r"\^(-\d+|\d\d+)", r"^{\1}"),
        (r"(\\sqrt(?:\[\d\])?) ?(\d+(?:\.\d+)?|[a-zA-Z]\b)", r"\1{\2}"),
        (r"\^ ?\{? ?\\circ ?\}(?= ?(?:$|[,+\-\\a-zA-Z]))|\^ ?\\circ|\\degree\b", r"^{\\circ}"),
        (r"(?<![\w.}^/])(\d+) +(\d+) ?/ ?(\d+)", r"\1\\frac{\2}{\3}"),  # 2 3/4
        (r"(?<![\w.^])(\d{1,3}) (?=\d{3}(?: \d{3})*(?!\d))(\d{3}) ?(\d{3})? ?(\d{3})?", r"\1\2\3\4"),  # 1 000 001
    ]
]

_BRACE_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"  # It may be nested three deep.
_ARGUMENT = rf"{_BRACE_GROUP}|\\[a-zA-Z]+(?![a-zA-Z{{])|[a-zA-Z\d]"
_FRAC_OR_BINOM = re.compile(rf"\\(frac|binom) ?({_ARGUMENT}) ?({_ARGUMENT})")
_INEQUALITY_SIGN = re.compile(r"[<>]|\\[lgn]e(?![a-z])")
# This matches all but the number in "3 \text{ million}" and "3 hundred apples".
_SCALE_WORD = re.compile(
    rf"(?<=\d) ?(?:\\text ?\{{ ?({'|'.join(SCALE_WORDS)})\b[a-z ]*\}}|({'|'.join(SCALE_WORDS)})\b(?:[a-z ]*$)?)"
)
_REPEATING_DECIMAL = re.compile(r"(?<!\d)(\d{0,30})\.(\d{0,30}) ?\\(?:overline|bar) ?\{(\d{1,30})\}")
_NUMBER_WITH_COMMAS = re.compile(r"(?<![\d.,])[1-9]\d{0,2}(?:,\d{3})+(?!,?\d)")  # 1,000,001


def find_gold_fault(gold: str) -> str | None:
    """Return the reason why no completion could be graded against this gold answer, or None if it is usable.

    A gold is unusable if it is empty, is too long, has unmatched braces or holds no value, like "?". It is not parsed.
    """
    if not gold.strip():
        return "the answer is empty"
    if len(gold) > MAX_ANSWER_CHARACTERS:
        return f"the answer has over {MAX_ANSWER_CHARACTERS:,} characters and no \\boxed{{}} or ####"
    if gold.isalnum():
        return None
    without_escapes = re.sub(r"\\[\\{}]", "", gold)
    if without_escapes.count("{") != without_escapes.count("}"):
        return "the answer cannot be parsed (its braces do not match)"
    without_wrappers = re.sub(r"\\(?:[dt]?frac|sqrt|text|boxed)\b", "", gold)
    if not re.search(r"[^\W_]|[∞∅<>=]|\\\{", without_wrappers):
        return "the answer cannot be parsed (it holds no value)"
    return None


def normalise_latex(answer: str) -> str:
    r"""Rewrite an answer in standard LaTeX: "$2¾$" gives "2\frac{3}{4}", and "1,000 or 2,000" gives "1000 , 2000".

    Delimiters and most currency signs are dropped, but units stay. "three apples" gives "3 apples", and "3 million"
    gives "3\times 10^{6}".
    """
    text = _SUPERSCRIPTS.sub(lambda raised: f"^{{{raised[0].translate(_SUPERSCRIPT_TO_ASCII)}}}", answer)
    text = text.translate(_UNICODE_TO_LATEX).strip()
    if "\\begin" not in text:  # In a matrix, two backslashes end a row.
        text = _DOUBLED_BACKSLASH.sub(r"\\", text)
    text = re.sub(r"\\([a-zA-Z]+)", lambda command: _COMMAND_SYNONYMS.get(command[1], command[0]), text)
    if wrapped := _TEXT_COMMAND.fullmatch(text):
        text = wrapped[1].strip()
    text = quantity_to_digits(text)
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    text = _brace_arguments(text.strip())
    text = _replace_conjunctions(text)
    text = _SCALE_WORD.sub(_scale_word_to_factor, text)
    text = _REPEATING_DECIMAL.sub(_repeating_decimal_to_fraction, text)
    text = _brace_roots(text)
    if not re.search(r"[(\[]|\\\{", text):  # In (1,500) the comma separates two numbers.
        text = _NUMBER_WITH_COMMAS.sub(lambda number: number[0].replace(",", ""), text)
    return re.sub(" +", " ", text).strip(" ,;").removesuffix(".").strip()


def compact_latex(latex: str) -> str:
    r"""Remove \text wrappers, and spaces except between digits, so that answers can be compared as strings."""
    text = re.sub(r"\\text ?\{([^{}]*)\}", r"\1", latex)
    return re.sub(r"(?<!\d) | (?!\d)", "", text)


def _brace_arguments(latex: str) -> str:
    r"""Put braces round both arguments of each \frac and \binom, and remove any braces round the whole text."""

    def add_braces(match: re.Match[str]) -> str:
        command, *arguments = match.groups()
        first, second = (_brace_arguments(text[1:-1]) if text.startswith("{") else text for text in arguments)
        return f"\\{command}{{{first}}}{{{second}}}"

    if latex.startswith("{") and latex.endswith("}") and find_closing_bracket(latex, 0) == len(latex) - 1:
        latex = latex[1:-1]
    return _FRAC_OR_BINOM.sub(add_braces, latex)


def _brace_roots(latex: str) -> str:
    r"""Rewrite \sqrt(3) as \sqrt{3}, because the parser would drop the root."""
    text = re.sub(r"\\sqrt ?(?=\()", "\0", latex)
    while "\0" in text:
        start = text.index("\0")
        end = find_closing_bracket(text, start + 1)
        text = f"{text[:start]}\\sqrt{{{text[start + 2 : end]}}}{text[end + 1 :]}"
    return text


def _replace_conjunctions(latex: str) -> str:
    r"""Replace "or" and "and" with commas, or with \lor and \land if the text has an inequality sign anywhere."""
    has_inequality = _INEQUALITY_SIGN.search(latex)
    for word, command in [(_OR, r" \\lor "), (_AND, r" \\land ")]:
        latex = re.sub(rf",? ?{word} ?", command if has_inequality else " , ", latex)
    return latex


def _scale_word_to_factor(match: re.Match[str]) -> str:
    r"""Return "\times 10^{6}" for "million", and "/5" for "fifths"."""
    factor = SCALE_WORDS[match[1] or match[2]]
    return factor[1:] if factor.startswith("1/") else rf"\times {factor}"


def _repeating_decimal_to_fraction(match: re.Match[str]) -> str:
    r"""Return "\frac{15}{90}" for "0.1\overline{6}"."""
    whole, fixed, cycle = match.groups()
    numerator = int(whole + fixed + cycle) - int(f"0{whole}{fixed}")
    denominator = "9" * len(cycle) + "0" * len(fixed)
    return f"\\frac{{{numerator}}}{{{denominator}}}"
