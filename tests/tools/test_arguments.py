"""Arguments are validate_arguments and converted by the tool's signature."""

import enum
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypedDict

import pytest
from pydantic import Field
from support import callers
from support.tools import Tally, add

from aapo.tools.arguments import InvalidCallError, validate_arguments


class Colour(enum.Enum):
    RED = "red"


@dataclass
class Point:
    x: int


class Unknown:
    pass


class Record(TypedDict):
    x: int


def tool_that_takes(hint):
    def tool(value: hint):
        pass

    return tool


@pytest.mark.parametrize(
    ("hint", "given", "expected"),
    [
        (int, "2", 2),
        (int, 2.0, 2),
        (float, "2.5", 2.5),
        (bool, "false", False),
        (str, "007", "007"),
        (int | str, "7", "7"),
        ("int | None", None, None),
        (list[int], ["1", 2], [1, 2]),
        (tuple[int, str], [1, "a"], (1, "a")),
        (dict[str, int], {"a": "1"}, {"a": 1}),
        (Colour, "red", Colour.RED),
        (Point, {"x": "1"}, Point(1)),
        (Record, {"x": 1}, {"x": 1}),
        (Any, "1", "1"),
        (Unknown, [1], [1]),
    ],
)
def test_an_argument_gets_its_parameters_type(hint, given, expected):
    (value,) = validate_arguments(tool_that_takes(hint), {"value": given}).values()
    assert value == expected and type(value) is type(expected)


@pytest.mark.parametrize(
    ("hint", "given"),
    [
        (int, 2.5),
        (int, None),
        (bool, "perhaps"),
        (str, 5),
        (list[int], [1, "x"]),
        (Literal["a", "b"], "c"),
        (Annotated[int, Field(gt=0)], 0),
    ],
)
def test_an_argument_that_does_not_fit_is_the_models_mistake(hint, given):
    with pytest.raises(InvalidCallError, match=r"Invalid arguments: value\S*: Input should"):
        validate_arguments(tool_that_takes(hint), {"value": given})


def test_missing_and_unknown_arguments_are_named_and_defaults_are_left_alone():
    def search(query: str, limit: int = None, page: int = 1):  # noqa: RUF013
        pass

    assert validate_arguments(search, {"query": "a", "limit": None}) == {"query": "a", "limit": None}
    for arguments, name in [({}, "'query'"), ({"query": "a", "size": 1}, "'size'")]:
        with pytest.raises(InvalidCallError, match=name):
            validate_arguments(search, arguments)


async def add_later(a: int, b: int) -> int:
    """Add.

    Args:
        a: One.
        b: The other.
    """
    return a + b


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"tools": [add, add_later]}, [("add", "11"), ("add_later", "11")]),
        ({"tools": [add_later], "environment_factory": Tally}, [("add", "now 11"), ("add_later", "11")]),
    ],
    ids=["functions", "methods"],
)
def test_plain_functions_async_ones_and_methods_all_get_numbers(settings, expected, run_episode):
    episode = run_episode(callers.call("add", a="2", b="9") + callers.call("add_later", a="2", b="9"), **settings)
    assert [(reply["name"], reply["content"]) for reply in episode.messages[1:]] == expected
