"""Writing a problem as a line of JSON, for `aapo data`."""

import codecs
import json
import sys

from aapo.data.messages import ChatWithTools, templated_text
from aapo.data.problems import Problem
from aapo.data.rows import from_numpy
from aapo.data.schema.hints import longest_hint_text


def print_problem(problem: Problem, target: object, dataset: str, is_supervised: bool) -> None:
    """Print the problem as a line of JSON, with its prompt, its answers, and any solution, hint, tools and dataset.

    `target` is the row's answer as a list or an object. Unless it is None, it is printed in place of the golds. With
    `is_supervised`, the solution, or else the answer, is printed as "completion". An empty `dataset` is left out.
    """
    line: dict[str, object] = {"prompt": templated_text(problem.prompt) or problem.prompt, "answer": problem.answer}
    if target is not None:  # Strict JSON has no NaN.
        line["answer"] = json.loads(json.dumps(target, default=_plain_value), parse_constant=lambda _: None)
    elif problem.golds[1:]:
        line["other_answers"] = problem.golds[1:]
    if is_supervised:
        line["completion"] = problem.solution or problem.answer
    elif problem.solution:
        line |= {"solution": problem.solution, "longest_hint": longest_hint_text(problem)}
    if isinstance(problem.prompt, ChatWithTools):
        line["tools"] = problem.prompt.tools
    if dataset:
        line["dataset"] = dataset
    print(_to_json(line))


def _to_json(line: dict[str, object]) -> str:
    """Return the dict as one line of JSON. Non-ASCII characters are left unescaped only if stdout is UTF-8.

    Unprintable characters are always escaped, so that none can control the terminal or break the line.
    """
    is_utf8 = codecs.lookup(getattr(sys.stdout, "encoding", None) or "ascii").name == "utf-8"
    text = json.dumps(line, ensure_ascii=not is_utf8, default=_plain_value)
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else json.dumps(character)[1:-1] for character in text)


def _plain_value(value: object) -> object:
    """Return an array as a list, and anything else that JSON lacks, such as a date, as text."""
    plain = from_numpy(value)
    return str(value) if plain is value else plain
