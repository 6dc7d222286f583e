import dataclasses
import functools
import json
import re
import sys

import pytest
from support import runs

from aapo.rewards.custom import CustomReward
from aapo.user_code.functions import UserFiles

SOURCE = """
import dataclasses, functools, os, re, time
from pathlib import Path
import neighbour

HERE = Path(__file__).parents[1]
LOG = str(HERE / "log")
STARTED = time.time()
WORDS = {"yes", "no"}
PATTERN = re.compile("a+")
CALLS = {"count": 0}
UNUSED = 1

@dataclasses.dataclass
class Scale:
    factor: float

    def apply(self, value):
        return value * self.factor

SCALE = Scale(0.25)

@functools.cache
def helper(text, bonus=3):
    return len(PATTERN.findall(text)) + (text in WORDS) * bonus

def reward(completions, index, **_):
    import late
    CALLS["count"] += 1
    assert LOG and STARTED
    return [SCALE.apply(helper(text)) + neighbour.extra() + late.EXTRA + 0.5 for text in completions]
"""
FILES = {"mine.py": SOURCE, "neighbour.py": "def extra():\n    return 11\n", "late.py": "EXTRA = 12\n"}


def loaded(name):
    return CustomReward(UserFiles().load(name, "reward"))


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write the reward's files with one edit, make imports see them afresh, and return the reward's name."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    path = list(sys.path)

    def forget():
        for name in ("neighbour", "late"):
            sys.modules.pop(name, None)

    def write(old="", new="", folder="first"):
        (tmp_path / folder).mkdir(exist_ok=True)
        for name, text in FILES.items():
            (tmp_path / folder / name).write_text(text.replace(old, new))
        forget()
        monkeypatch.setattr(sys, "path", list(path))
        return f"{tmp_path / folder / 'mine.py'}:reward"

    yield write
    forget()


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        ("+ 0.5", "+ 0.7", "reward"),
        ("in WORDS) *", "in WORDS) +", "helper"),
        ("bonus=3", "bonus=4", "helper"),
        ('"yes"', '"yep"', "WORDS"),
        ("a+", "b+", "PATTERN"),
        ("0.25", "0.75", "SCALE"),
        ("value * self", "value / self", "apply"),
        ("11", "21", "extra"),
        ("12", "22", "late"),
    ],
)
def test_an_edit_to_anything_that_a_reward_uses_changes_its_fingerprint(old, new, part, write):
    before, after = loaded(write()).fingerprint, loaded(write(old, new)).fingerprint
    assert before[part] != after[part]


@pytest.mark.parametrize(
    ("old", "new"),
    [("", ""), ("UNUSED = 1", "UNUSED = 2"), ("    import late", '    """Words."""\n    # Why.\n\n    import late')],
)
def test_a_move_a_comment_or_an_unrelated_edit_is_no_change(old, new, write):
    assert loaded(write()).fingerprint == loaded(write(old, new, "second")).fingerprint


def test_a_fingerprint_is_the_same_in_another_process(write):
    given = write()
    code = "import json, aapo.rewards.custom as c, aapo.user_code.functions as f; "
    code += f"print(json.dumps(c.CustomReward(f.UserFiles().load({given!r}, 'reward')).fingerprint))"
    assert json.loads(runs.run_command([sys.executable, "-c", code], PYTHONHASHSEED="7").stdout) == (
        loaded(given).fingerprint
    )


def scaled(completions, weight, log):
    log.append(len(completions))
    return [weight] * len(completions)


def closure(weight):
    seen, calls = [], 0

    def reward(completions):
        nonlocal calls
        calls += 1
        seen.extend(completions)
        return [weight] * len(completions)

    return reward


@dataclasses.dataclass
class Judge:
    weight: float
    calls: int = 0

    def __call__(self, completions):
        self.calls += 1
        return [self.weight] * len(completions)


def typed_in(weight):
    return eval(f"lambda completions: [{weight} for _ in completions]")


@pytest.mark.parametrize(
    "make",
    [closure, Judge, lambda w: Judge(w).__call__, typed_in, lambda w: functools.partial(scaled, weight=w, log=[])],
)
def test_a_callables_fingerprint_covers_its_values_but_not_its_running_state(make):
    used = make(1.5)
    used(completions=["a"])
    assert CustomReward(used).fingerprint == CustomReward(make(1.5)).fingerprint != CustomReward(make(2.5)).fingerprint


@pytest.mark.parametrize(
    ("function", "columns"),
    [
        (lambda completions, level: 0, {"level"}),
        (lambda completions, level, **rest: 0, {"level"}),
        (lambda completions, **rest: (rest["level"], rest.get("tests")), {"level", "tests"}),
        (lambda completions, **rest: [rest[name] for name in completions], {"level", "tests", "url"}),
        (lambda completions, **rest: re.sub(**rest), {"level", "tests", "url"}),
    ],
)
def test_the_columns_that_a_reward_reads(function, columns):
    assert CustomReward(function).columns_read(["level", "tests", "url"]) == columns
