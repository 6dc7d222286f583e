"""Loading tools and environments, and their fingerprints."""

from pathlib import Path

import pytest
from support.callers import TOOLS
from support.tools import Tally

import aapo
from aapo.grading.programs import CodeConfig
from aapo.rewards.custom import CustomReward
from aapo.tools.toolbox import Toolbox, ToolConfig
from aapo.user_code.functions import UserFiles


@pytest.fixture
def small(small, with_tools):
    return small | with_tools | {"algorithm": "gpg", "prompts_per_step": 1, "max_completion_length": 8}


def test_an_edited_tool_is_a_changed_job(train, tmp_path):
    source = tmp_path / "mine.py"
    source.write_text(Path(TOOLS).read_text())
    train(tools=["mine.py:add"])
    source.write_text(source.read_text().replace("return a + b", "return a - b"))
    with pytest.raises(aapo.AapoError, match="the tool or environment 'add'"):
        train(tools=["mine.py:add"], max_steps=2)


def undocumented(a, b):
    return a


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"tools": [undocumented]}, "type hint"),
        ({"tools": ["pyton"]}, "Did you mean"),
        ({"tools": ["python"]}, "allow.code.execution"),
        ({"tools": [f"{TOOLS}:absent"]}, "absent"),
        ({"environment_factory": f"{TOOLS}:Tally"}, "Two tools are named 'add'"),
        ({"environment_factory": dict}, "no reset method"),
        ({"chat_template": "none"}, "need a chat template"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(settings, words, train, tmp_path):
    with pytest.raises(aapo.AapoError, match=words):
        train(**settings)
    assert not (tmp_path / "run").exists()


def test_the_fingerprints_of_our_own_wrappers_are_those_that_old_runs_have_stored():
    """They cover the names of the wrappers' closure variables, and of those variables' classes."""
    toolbox = Toolbox(ToolConfig(["python"], Tally, None, 60, True), CodeConfig(True, 2, 512), UserFiles())
    assert toolbox.fingerprints["tool/python/"] == "57536b24e3a8cb48d12a1c66c9d566d6"
    assert [CustomReward(reward).fingerprint for reward in toolbox.rewards] == [
        {"": "c98bb92f444dede9fe1b778d838aab7d"}
    ]
