"""Rewriting an answer into the plain LaTeX that Math-Verify reads faithfully."""

import re
import unicodedata
from dataclasses import dataclass

from aapo.grading.normalise.numerals import quantity_in_digits
from aapo.grading.normalise.units import SCALE_WORDS, Unit, split_unit

MAX_ANSWER_CHARACTERS = 2000

_SYMBOLS = str.maketrans(
    {
        "−": "-", "–": "-", "×": r"\times ", "·": r"\cdot ", "÷": "/", "π": r"\pi ", "∞": r"\infty ",
        "±": r"\pm ", "∓": r"\mp ", "≤": r"\le ", "≥": r"\ge ", "≠": r"\ne ", "∪": r"\cup ", "√": r"\sqrt",
        "°": r"^\circ ", "∛": r"\sqrt[3]", "∅": r"\emptyset ", "∈": r"\in ", "∩": r"\cap ", "ℝ": r"\mathbb{R}",
        "≈": r"\approx ", "∀": r"\forall ", "⩽": r"\le ", "⩾": r"\ge ", "⋅": r"\cdot ", "∠": r"\angle ", "⁄": "/",
        "α": r"\alpha ", "β": r"\beta ", "θ": r"\theta ", "λ": r"\lambda ", "ω": r"\omega ", "φ": r"\phi ",
        "、": ",", "。": ".", "€": "", "£": "", "¥": "", "~": " ",
        **{vulgar: " " + unicodedata.normalize("NFKC", vulgar).replace("⁄", "/") for vulgar in "½¼¾⅓⅔⅕⅖⅗⅘⅙⅚⅛⅜⅝⅞"},
        **{chr(wide): chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5E)},  # full-width forms
    }
)  # fmt: skip
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_SYNONYMS = {
    "dfrac": r"\frac", "tfrac": r"\frac", "cfrac": r"\frac", "dbinom": r"\binom", "tbinom": r"\binom",
    "leq": r"\le", "leqslant": r"\le", "geq": r"\ge", "geqslant": r"\ge", "neq": r"\ne", "lt": "<", "gt": ">",
    "varnothing": r"\emptyset", "varphi": r"\phi", "varepsilon": r"\epsilon", "ast": "*", "colon": ":",
    "lvert": "|", "rvert": "|", "vert": "|", "lbrace": r"\{", "rbrace": r"\}", "lbrack": "[", "rbrack": "]",
    "vee": r"\lor", "wedge": r"\land", "middle": "", "limits": "", "tg": r"\tan",
}  # fmt: skip
_DECIMAL = r"(?<![\w.])(\d+\.?\d*|\.\d+)"
_FUNCTIONS = "arcsin|arccos|arctan|sqrt|sinh|cosh|tanh|sin|cos|tan|exp|log|ln|pi"
_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"
_ARGUMENT = rf"{_GROUP}|\\[a-zA-Z]+(?![a-zA-Z{{])|[a-zA-Z\d]"
_TWO_ARGUMENTS = re.compile(rf"\\(frac|binom) ?({_ARGUMENT}) ?({_ARGUMENT})")
_OR, _AND = r"(?:(?<![a-zA-Z\\])or(?![a-zA-Z])|或者?|\\lor)", r"(?:(?<![a-zA-Z\\])and(?![a-zA-Z])|[且和]|\\land)"
_SCALED = re.compile(
    rf"(?<=\d) ?(?:\\text ?\{{ ?({'|'.join(SCALE_WORDS)})\b[a-z ]*\}}|({'|'.join(SCALE_WORDS)})\b(?:[a-z ]*$)?)"
)
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"(?<=\d)(?:, ?\\!|\{,\}|\\,|\\ ) ?(?=\d{3}(?!\d))", ""),
        (
            r"\\?\$|(?<!\\)\\[()\[\]!]|\\(?:left|right)(?![a-zA-Z])\.?|\\[bB]igg?[lr]?\b|\\(?:display|text)style",
            "",
        ),
        (r"(?<!\\)\\[,;: ]|\\q?quad\b|\s+", " "),
        (r"^[ *]+|[ *]+$", ""),
        (r"\*\*", "^"),
        (r"<=", r"\\le "),
        (r">=", r"\\ge "),
        (r"(?<=[a-zA-Z]) != ?|\\not ?=", r"\\ne "),
        (r"\{([^{}]*)\\over(?![a-z])([^{}]*)\}|^([^{}]*)\\over(?![a-z])([^{}]*)$", r"\\frac{\1\3}{\2\4}"),
        (r"\{([^{}]*)\\choose([^{}]*)\}", r"\\binom{\1}{\2}"),
        (r"(?<=\d)\{,\}(?=\d)", "."),
        (r"\\math(?:bb|bf) ?(?:\{ ?R ?\}|R)", r"\\mathbb{R}"),
        (r"^\\approx|\\phantom ?(?:\{[^{}]*\}|.)|(?<=\d)\.(?=[/*+])", ""),
        (r"_ ?\{ ?(\w) ?\}", r"_\1"),
        (r"\{ ?\\(?:rm|bf|it) ", r"\\text{"),
        (r"\\(?:mathbf|boldsymbol|bm|mathit|underline)\b ?\{([^{}]*)\}", r"\1"),
        (r"\\(?:mathrm|textrm|textbf|textit|textnormal|texttt|mbox)\b", r"\\text"),
        (r"\\(?:text|operatorname) ?\{([eij])\}", r" \1"),
        (rf"\\text ?\{{ ?,? ?\(?({_OR}|{_AND}) ?([^{{}}]*?)\)? ?\}}", r" \1 \\text{\2}"),
        (r"\\text ?\{ ?([-+\d.,/: ]*|\\?%) ?\}", r"\1"),
        (r"(?<=\d) ?(?:\\text ?\{ ?)?万[^\x00-\x7f]{0,3}(?: ?\}(?=$| ?,))?", r"\\times 10^{4}"),
        (r"(?<=\d) ?(?:\\text ?\{ ?)?亿[^\x00-\x7f]{0,3}(?: ?\}(?=$| ?,))?", r"\\times 10^{8}"),
        (
            r"(?i)^(?:\\text ?\{ ?)?(?:no (?:real )?solutions?|(?:the )?empty set|\\\{ ?\\\})(?: ?\})?\.?$",
            r"\\emptyset",
        ),
        (r"(?i)^infinity\.?$", r"\\infty"),
        (r"(?i)^(?:\\text ?\{ ?)?all real(?:s| numbers)(?: ?\})?\.?$", r"\\mathbb{R}"),
        (r"\\text ?\{ ?per ?cent ?\}|\bper ?cent\b|\\?%", r"\\%"),
        (r"(?i)(?<![\w:.])(1[0-2]|0?[1-9]) ?(?:\\text ?\{ ?)?o['’]clock(?: ?\})?", r"\1:00"),
        (r"(?<=\d) \((?:\\%|\^\\circ ?[CF]?)?\)$", ""),
        (r"(?<=[)\]]) ?U ?(?=[(\[])", r"\\cup "),
        # "x < 2 : (-\infty, 2)" says one thing twice.
        (r"^(?!.*\\\{)(?=[^:]*(?:[<>]|\\[lg]e))[^:]*:+ ?(?=[(\[][^:,]*,[^:]*[)\]]\.?$)", ""),
        (r"\\equiv\b(?!.*mod)", "="),
        (r"\+/-", r"\\pm "),
        (rf"(?:\b(?:np|math)\.|(?<![\\a-zA-Z{{]))({_FUNCTIONS})(?![a-zA-Z])", r"\\\1"),
        (_DECIMAL + r"[eE]\+?(-?)0*(\d+)(?![\d.])", r"\1\\times 10^{\2\3}"),
        (r"(?<=\d) ?[xX*] ?10\^", r"\\times 10^"),
        (r"\^(-\d+|\d\d+)", r"^{\1}"),
        (r"(\\sqrt(?:\[\d\])?) ?(\d+(?:\.\d+)?|[a-zA-Z]\b)", r"\1{\2}"),
        (r"\^ ?\{? ?\\circ ?\}(?= ?(?:$|[,+\-\\a-zA-Z]))|\^ ?\\circ|\\degree\b", r"^{\\circ}"),
        (r"(?<![\w.}^/])(\d+) +(\d+) ?/ ?(\d+)", r"\1\\frac{\2}{\3}"),
        (r"(?<![\w.^])(\d{1,3}) (?=\d{3}(?: \d{3})*(?!\d))(\d{3}) ?(\d{3})? ?(\d{3})?", r"\1\2\3\4"),
    ]
]
_GROUPED = re.compile(r"(?<![\d.,])[1-9]\d{0,2}(?:,\d{3})+(?!,?\d)")
_REPEATING = re.compile(r"(?<!\d)(\d{0,30})\.(\d{0,30}) ?\\(?:overline|bar) ?\{(\d{1,30})\}")
_TIME = re.compile(r"(\d{1,2})(?:[:.]([0-5]\d)(?::([0-5]\d))?)?(?:([ap])\.?m\.?)?")


@dataclass(frozen=True)
class Part:
    """One item of an answer's list."""

    latex: str
    unit: Unit | None = None
    is_percent: bool = False


def gold_fault(gold: str) -> str | None:
    """Why no completion could be judged against this gold, if so."""
    if not gold.strip():
        return "the answer is empty"
    if len(gold) > MAX_ANSWER_CHARACTERS:
        return f"the answer has over {MAX_ANSWER_CHARACTERS:,} characters and no \\boxed{{}} or ####"
    if gold.isalnum():
        return None
    bare = re.sub(r"\\[\\{}]", "", gold)
    if bare.count("{") != bare.count("}"):
        return "the answer cannot be parsed (its braces do not match)"
    if not re.search(r"[^\W_]|[∞∅<>=]|\\\{", re.sub(r"\\(?:[dt]?frac|sqrt|text|boxed)\b", "", gold)):
        return "the answer cannot be parsed (it holds no value)"
    return None


def normalise(answer: str) -> str:
    text = re.sub("[⁰¹²³⁴-⁹⁻]+", lambda raised: f"^{{{raised[0].translate(_SUPERSCRIPTS)}}}", answer)
    text = text.translate(_SYMBOLS).strip()
    if "\\begin" not in text:
        text = re.sub(r"\\\\(?=[a-zA-Z]{2})", r"\\", text)  # escaped twice
    text = re.sub(r"\\([a-zA-Z]+)", lambda command: _SYNONYMS.get(command[1], command[0]), text)
    if whole := re.fullmatch(r"\\text(?:bf|rm)? ?\{([^{}]*)\}\.?", text):
        text = whole[1].strip()
    text = quantity_in_digits(text)
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    text = _joined(_braced(text.strip()))
    text = _SCALED.sub(_as_factor, text)
    text = _REPEATING.sub(_as_fraction, text)
    text = re.sub(r"\\sqrt ?(?=\()", "\0", text)
    while "\0" in text:  # \sqrt(3) would lose its root
        start = text.index("\0")
        end = _closing(text, start + 1)
        text = f"{text[:start]}\\sqrt{{{text[start + 2 : end]}}}{text[end + 1 :]}"
    if not re.search(r"[(\[]|\\\{", text):  # in (1,500) the comma separates
        text = _GROUPED.sub(lambda match: match[0].replace(",", ""), text)
    return re.sub(" +", " ", text).strip(" ,;").removesuffix(".").strip()


def split_list(latex: str, separators: str = r"[,;]|\\lor|\\land") -> list[str]:
    """Split at the separators that stand outside all brackets."""
    items, depth, start = [], 0, 0
    for match in re.finditer(rf"({separators})|\\begin|\\end|\\langle|\\rangle|[()\[\]{{}}]", latex):
        if not match[1]:
            depth += 1 if match[0] in ("(", "[", "{", "\\begin", "\\langle") else -1
        elif depth == 0:
            items.append(latex[start : match.start()])
            start = match.end()
    return [item.strip() for item in [*items, latex[start:]] if item.strip()]


def enclosed(latex: str) -> tuple[str, str] | None:
    """The brackets round the whole of `latex`, and what they hold."""
    text = re.sub(r"^\\langle(.*)\\rangle$", r"(\1)", latex)
    if text.startswith("\\{") and text.endswith("\\}") and _closing(text, 1) == len(text) - 1:
        return "{}", text[2:-2]
    if text[:1] in ("(", "[") and _closing(text, 0) == len(text) - 1:
        return text[0] + text[-1], text[1:-1]
    return None


def parts(latex: str) -> list[Part]:
    """The items of a list, with each ± written out as two."""
    found = []
    for item in split_list(latex):
        is_percent = item.endswith("\\%")
        value, unit = (item, None) if clock_time(item) else split_unit(item.removesuffix("\\%").strip())
        plus = re.sub(r"\\mp(?![a-z])", "-", re.sub(r"\\pm(?![a-z])", "+", value))
        minus = re.sub(r"\\mp(?![a-z])", "+", re.sub(r"\\pm(?![a-z])", "-", value))
        found += [Part(signed, unit, is_percent) for signed in dict.fromkeys([plus, minus])]
    return found


def spelling(latex: str) -> str:
    """The text without its spacing and wrappers, for comparing letter by letter."""
    text = re.sub(r"\\text ?\{([^{}]*)\}", r"\1", latex)
    return re.sub(r"(?<!\d) | (?!\d)", "", text)


def clock_time(latex: str) -> tuple[int, str | None] | None:
    """Seconds since midnight, and "a" or "p" if the time says which."""
    match = _TIME.fullmatch(spelling(latex).lower())
    if match is None or int(match[1]) > 24 or not (match[4] or ":" in latex):
        return None
    hours = int(match[1]) % 12 + (12 if match[4] == "p" else 0) if match[4] else int(match[1])
    return hours * 3600 + int(match[2] or 0) * 60 + int(match[3] or 0), match[4]


def _braced(latex: str) -> str:
    """With braces round both arguments of each \\frac, and none round the whole."""

    def both(match: re.Match[str]) -> str:
        arguments = [_braced(one[1:-1]) if one.startswith("{") else one for one in match.groups()[1:]]
        return "\\{}{{{}}}{{{}}}".format(match[1], *arguments)

    if latex.startswith("{") and latex.endswith("}") and _closing(latex, 0) == len(latex) - 1:
        latex = latex[1:-1]
    return _TWO_ARGUMENTS.sub(both, latex)


def _joined(latex: str) -> str:
    """ "or" and "and" only list, except among inequalities, where they differ."""
    has_inequality = re.search(r"[<>]|\\[lgn]e(?![a-z])", latex)
    for word, sign in [(_OR, r" \\lor "), (_AND, r" \\land ")]:
        latex = re.sub(rf",? ?{word} ?", sign if has_inequality else " , ", latex)
    return latex


def _as_factor(scaled: re.Match[str]) -> str:
    factor = SCALE_WORDS[scaled[1] or scaled[2]]
    return factor[1:] if factor.startswith("1/") else rf"\times {factor}"


def _as_fraction(repeating: re.Match[str]) -> str:
    whole, fixed, cycle = repeating.groups()
    numerator = int(whole + fixed + cycle) - int(f"0{whole}{fixed}")
    return f"\\frac{{{numerator}}}{{{'9' * len(cycle)}{'0' * len(fixed)}}}"


def _closing(text: str, opening: int) -> int:
    depth = 0
    for index in range(opening, len(text)):
        depth += (text[index] in "([{") - (text[index] in ")]}")
        if depth == 0:
            return index
    return len(text)
