"""Tools that are given as a JSON schema and a callable."""

import pytest
from support import runs
from support.callers import TOOLS, call

import aapo

PARAMETERS = {"type": "object", "properties": {"a": {"type": "integer", "maximum": 9}}, "required": ["a"]}
SCHEMA = {"name": "double", "description": "Double it.", "parameters": PARAMETERS}


async def doubles_later(a):
    return 2 * a


@pytest.mark.parametrize(
    "tool",
    [
        {"schema": SCHEMA, "function": lambda a: 2 * a},
        ({"type": "function", "function": SCHEMA}, doubles_later),
        [{"name": "double", "input_schema": PARAMETERS}, lambda **arguments: 2 * arguments["a"]],
    ],
)
def test_the_model_sees_the_schema_and_its_arguments_are_checked_against_it(tool, run_episode):
    episode = run_episode(call("double", a=4) + call("double", a=10) + call("double"), "done", tools=[tool])
    right, too_large, missing = (message["content"] for message in episode.messages if message["role"] == "tool")
    assert right == "8" and "a: 10 is greater than the maximum of 9" in too_large and "required" in missing
    assert '"maximum": 9' in episode.call_format.codec.decode(episode.prompt_ids)


@pytest.mark.parametrize(
    ("tool", "phrase"),
    [
        (SCHEMA, "must be given as"),
        ({"schema": {"parameters": PARAMETERS}, "function": print}, "A tool's schema cannot be"),
        ({"schema": {**SCHEMA, "parameters": {"type": "thing"}}, "function": print}, r"invalid JSON schema at \$.type"),
        ({"schema": {**SCHEMA, "parameters": {"a": int}}, "function": print}, "is not JSON"),
        ({"schema": {"name": "double", "params": PARAMETERS}, "function": print}, "is not JSON"),
        ({"schema": {**SCHEMA, "parameters": PARAMETERS["properties"]}, "function": print}, "is not JSON"),
        ({"schema": SCHEMA, "function": lambda b=1: b}, "Make it match its schema"),
        ({"schema": SCHEMA, "function": 3}, "Give it as file.py:name"),
    ],
)
def test_a_tool_that_is_not_well_formed_is_refused(tool, phrase, run_episode):
    with pytest.raises(aapo.AapoError, match=phrase):
        run_episode("done", tools=[tool])


@pytest.mark.end_to_end
def test_a_run_resumes_from_its_recipe_and_notices_another_schema(train, with_tools, command):
    tools = [{"schema": {"name": "add"}, "function": f"{TOOLS}:add"}]
    run = train(**with_tools | {"tools": tools, "algorithm": "grpo"})
    assert "34" in {message["content"] for row in runs.rollouts(run) for message in row["messages"]}
    assert command("train", run / "config.yaml", "--max-steps", 2)[0] == 0
    tools[0]["schema"]["description"] = "Sum."
    with pytest.raises(aapo.AapoError, match="how the tools are described"):
        train(**with_tools | {"tools": tools, "algorithm": "grpo"}, max_steps=3)
