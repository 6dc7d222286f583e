import dataclasses
import functools
import json
import re
import sys

import pytest
from support import runs

import aapo
from aapo.config.recipes import read_recipe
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
    """Writes the reward's files, with one edit, as a new process would find them."""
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
def test_an_edit_to_anything_that_a_reward_reaches_is_seen(old, new, part, write):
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
def test_a_callable_is_known_by_its_values_and_not_by_its_running_state(make):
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


def test_an_edited_reward_stops_a_run_until_the_change_is_allowed(train, write, capsys):
    run = train(reward_funcs=write())
    train(reward_funcs=write(folder="moved"), max_steps=2)
    before = (run / "run.json").read_text()
    for steps in (2, 3):  # finished, and not
        with pytest.raises(aapo.AapoError, match=r"the reward function 'reward' \(in PATTERN.*--allow-changes"):
            train(reward_funcs=write("a+", "b+"), max_steps=steps)
    assert (run / "run.json").read_text() == before
    train(reward_funcs=write("a+", "b+"), max_steps=3, allow_changes=True)
    assert "Changed: max_steps (2 -> 3); the reward function" in capsys.readouterr().err
    train(reward_funcs=write("a+", "b+"), max_steps=4)
    assert [one["after_step"] for one in json.loads((run / "run.json").read_text())["allowed_changes"]] == [2]
    with pytest.raises(aapo.AapoError, match="temperature"):
        train(reward_funcs=write("a+", "b+"), max_steps=5, temperature=0.5, allow_changes=True)


def test_a_reward_that_raised_is_mended_and_goes_on(train, tmp_path):
    text = "def f(completions, trainer_state):\n    return [1 / (1 - trainer_state.global_step)] * len(completions)\n"
    (tmp_path / "r.py").write_text(text)
    with pytest.raises(aapo.AapoError, match=r"ZeroDivisionError.*--allow-changes"):
        train(reward_funcs="r.py:f", max_steps=2)
    (tmp_path / "r.py").write_text(text.replace("1 -", "1 +"))
    run = train(reward_funcs="r.py:f", max_steps=2, allow_changes=True)
    assert len(runs.metrics(run)) == 2 and read_recipe(run / "config.yaml")["allow_changes"] is False


def test_only_a_column_that_a_reward_reads_stops_a_run(train):
    def start(index, url):
        rows = [{"question": "q", "index": index, "url": url}]
        return train(dataset=rows, reward_funcs=f"{runs.REWARDS}:first_row_only")

    start(0, "a")
    start(0, "b")
    with pytest.raises(aapo.AapoError, match="Changed: the column 'index', which a reward reads"):
        start(1, "b")


def test_a_finished_comparison_is_not_handed_back_for_an_edited_reward(command, small, problems, write, tmp_path):
    recipe = runs.write_recipe(tmp_path / "r.yaml", {**small, "reward_funcs": write(), "eval_dataset": problems})
    arguments = ["compare", recipe, "--algorithms", "grpo", "--seeds", "0"]
    assert command(*arguments)[0] == 0
    write("+ 0.5", "+ 0.7")
    code, printed, error = command(*arguments)
    assert (code, printed) == (1, "") and "the reward function 'reward'" in error
    code, _, notices = command(*arguments, "--allow-changes")
    assert code == 0 and "learnt nothing from the change" in notices
