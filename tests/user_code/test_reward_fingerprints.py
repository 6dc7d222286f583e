import ast
import dataclasses
import functools
import json
import linecache
import re
import sys
import time

import pytest
from support import runs

from aapo.rewards.custom import CustomReward
from aapo.user_code.functions import UserFiles
from aapo.utils.storage import digest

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
        ("in completions]", "in completions if text]", "reward"),
    ],
)
def test_an_edit_to_anything_that_a_reward_uses_changes_its_fingerprint(old, new, part, write):
    before, after = loaded(write()).fingerprint, loaded(write(old, new)).fingerprint
    assert before[part] != after[part]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("UNUSED = 1", "UNUSED = 2"),
        ("    import late", '    """Words."""\n    # Why.\n\n    import late'),
        ("EXTRA = 12", '"""Words."""\nEXTRA = (12)'),
        ("(completions, index, **_)", "(completions: list, index, **_)"),
    ],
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


def test_a_fingerprint_is_the_same_in_every_version_of_python_and_release(write):
    assert digest(loaded(write()).fingerprint) == "26dd212b4e5651e2e832bb9cb8062ff4"


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [("mine.py", "+ 0.5", "+ 0.7"), ("mine.py", "bonus=3", "bonus=4"), ("neighbour.py", "11", "21")],
)
def test_a_file_that_was_edited_after_its_import_does_not_pass_for_the_running_code(file, old, new, write, tmp_path):
    running = loaded(write()).function
    (tmp_path / "first" / file).write_text(FILES[file].replace(old, new))
    assert CustomReward(running).fingerprint != loaded(write(old, new)).fingerprint


def test_a_module_that_the_reward_has_imported_does_not_pass_for_its_edited_file(write, tmp_path):
    name = write("EXTRA = 12", "EXTRA = 12\ndef one(): return 1")
    reward = loaded(name)
    reward.function(["a"], 0)
    assert CustomReward(reward.function).fingerprint == reward.fingerprint
    (tmp_path / "first/late.py").write_text("EXTRA = 12\ndef one(): return 2")
    outdated = CustomReward(reward.function).fingerprint
    del sys.modules["late"]
    assert outdated != CustomReward(reward.function).fingerprint


def test_a_comment_that_was_added_after_the_import_is_no_change(write, tmp_path):
    reward = loaded(write())
    (tmp_path / "first/mine.py").write_text(f"# Why.\n{SOURCE}")
    assert CustomReward(reward.function).fingerprint == reward.fingerprint


def test_lambdas_on_one_line_are_told_apart():
    both = [lambda **rest: rest["level"], lambda **rest: rest["url"], (lambda: lambda **rest: rest["tests"])()]
    rewards = [CustomReward(function) for function in both]
    assert [reward.columns_read(["level", "tests", "url"]) for reward in rewards] == [{"level"}, {"url"}, {"tests"}]
    assert rewards[0].fingerprint != rewards[1].fingerprint
    assert rewards[1].fingerprint == CustomReward(lambda **rest: rest["url"]).fingerprint


CELL = """
import functools, re

def times(factor):
    return lambda inner: functools.wraps(inner)(lambda completions: inner(completions) * factor)

@times(2)
def reward(completions):
    return re.split("a", completions[0], maxsplit=1)
"""


def in_a_file(text, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "cell.py").write_text(text)
    return loaded(f"{tmp_path / 'cell.py'}:reward").fingerprint


def in_a_notebook(text, tmp_path, monkeypatch):
    """Run the text as IPython runs a cell: one statement at a time, with the source only in `linecache`."""
    monkeypatch.setitem(linecache.cache, "<cell-1>", (len(text), None, text.splitlines(keepends=True), "<cell-1>"))
    namespace = {}
    for statement in ast.parse(text).body:
        exec(compile(ast.Module([statement], []), "<cell-1>", "exec"), namespace)
    return CustomReward(namespace["reward"]).fingerprint


def without_source(text, tmp_path, monkeypatch):
    namespace = {}
    exec(text, namespace)
    return CustomReward(namespace["reward"]).fingerprint


@pytest.mark.parametrize("define", [in_a_file, in_a_notebook, without_source])
def test_an_edit_is_seen_wherever_a_decorated_reward_is_defined(define, tmp_path, monkeypatch):
    before = define(CELL, tmp_path, monkeypatch)
    assert define(f"# Why.\n{CELL}", tmp_path, monkeypatch) == before
    for old, new in [("(2)", "(3)"), ("* factor", "+ factor"), ('"a"', '"b"'), ("maxsplit", "flags")]:
        assert define(CELL.replace(old, new), tmp_path, monkeypatch) != before


def test_a_notebook_cell_is_known_by_its_source(tmp_path, monkeypatch):
    assert in_a_notebook(CELL, tmp_path, monkeypatch) == in_a_file(CELL, tmp_path, monkeypatch)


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


class PrivateJudge:
    def __init__(self, weight):
        self.__weight = weight
        self.__seen = {"texts": []}
        self.started = time.perf_counter()

    def __call__(self, completions):
        self.__seen["texts"].extend(completions)
        return [self.__weight if self.started else 0] * len(completions)


def typed_in(weight):
    return eval(f"lambda completions: [{weight} for _ in completions]")


@pytest.mark.parametrize(
    "make",
    [
        closure,
        Judge,
        PrivateJudge,
        lambda w: Judge(w).__call__,
        typed_in,
        lambda w: functools.partial(scaled, weight=w, log=[]),
    ],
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
        (lambda completions, **rest: locals(), {"level", "tests", "url"}),
        (eval("lambda completions, **rest: rest['level']"), {"level", "tests", "url"}),
        (lambda completions, **rest: re.sub(**rest), {"level", "tests", "url"}),
    ],
)
def test_the_columns_that_a_reward_reads(function, columns):
    assert CustomReward(function).columns_read(["level", "tests", "url"]) == columns
