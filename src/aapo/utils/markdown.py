"""Putting any text into Markdown as code, so that none of it is read as markup."""

import re


def inline_code(text: str) -> str:
    """Return the text as a span of code on one line."""
    text = " ".join(text.split())
    ticks = _more_backticks_than(text, at_least=1)
    return f"{ticks} {text} {ticks}" if "`" in text or not text else f"`{text}`"


def code_block(text: str, language: str) -> str:
    """Return the text as a fenced code block, whose fence is longer than any run of backticks in the text."""
    ticks = _more_backticks_than(text, at_least=3)
    return f"{ticks}{language}\n{text.rstrip()}\n{ticks}"


def table(header: list[str], rows: list[list[str]]) -> str:
    """Return a Markdown table. Each cell must already be Markdown on one line, since only "|" is escaped."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)


def _more_backticks_than(text: str, at_least: int) -> str:
    """Return a run of `at_least` backticks or more, which is longer than any run of them in the text."""
    return "`" * max([at_least, *(len(run) + 1 for run in re.findall("`+", text))])
