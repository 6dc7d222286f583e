"""LiveCodeBench's format, on problems written for these tests."""

import base64
import json
import pickle
import zlib
from pathlib import Path

import pytest
from support import runs

import aapo
from aapo.config.evaluation import EvalSettings
from aapo.evaluation.livecodebench import CodeChecker, load_code_problems
from aapo.grading.programs import CodeConfig
from aapo.prompts.codec import PromptCodec

SETTINGS = EvalSettings(model="m", allow_code_execution=True, code_timeout=1)


def packed(value):
    """Encode a value as LiveCodeBench encodes its private tests."""
    return base64.b64encode(zlib.compress(pickle.dumps(value))).decode()


def problem(kind, public, private, **fields):
    """Return a row with one public and one private test, each given as an input and its output."""
    tests = [json.dumps([{"input": given, "output": wanted, "testtype": kind}]) for given, wanted in (public, private)]
    row = {"question_content": "Do it.", "starter_code": "", "metadata": "{}"}
    return {**row, "public_test_cases": tests[0], "private_test_cases": packed(tests[1]), **fields}


HALVE = problem("stdin", ("4\n", "2\n"), ("3\n", "1.50\n"))
REPEAT = problem("functional", ("[1]\n2", "[1, 1]"), ('["a"]\n0', "[]"), metadata='{"func_name": "repeat"}')
METHOD = "class Solution:\n    def repeat(self, items: List[int], times: int):\n        print('noise')\n        return "


@pytest.mark.parametrize(
    ("row", "code", "expected"),
    [
        (HALVE, "print(int(input()) / 2)", True),
        (HALVE, "if __name__ == '__main__':\n    print(int(open(0).read()) / 2, '')\n    sys.exit(0)", True),
        (HALVE, "print(int(input()) // 2)", False),
        (HALVE, "print(int(input()) / 2)\nraise ValueError", False),
        (HALVE, "exit()", False),
        (HALVE, "while True: pass", False),
        (REPEAT, METHOD + "tuple(items * times)", True),
        (REPEAT, "def repeat(items, times): return items * times", True),
        (REPEAT, METHOD + "items * 2", False),
        (REPEAT, "print([1, 1]); exit()", False),
    ],
)
def test_verdicts_use_public_and_private_tests(row, code, expected):
    (loaded,) = load_code_problems([row], SETTINGS).problems
    judge = CodeChecker(SETTINGS.select(CodeConfig))
    (verdict,) = judge([loaded], [], [f"```python\nfirst try\n```\nNo:\n```python\n{code}\n```"])
    assert (verdict.correct, verdict.timed_out) == (expected, "while" in code)


def test_code_runs_only_on_request(model_folder, tmp_path, monkeypatch):
    path = runs.write_rows(tmp_path / "code.jsonl", [HALVE, REPEAT])
    monkeypatch.setattr(PromptCodec, "decode", lambda *_: "```python\nprint(int(input()) / 2)\n```")
    with pytest.raises(aapo.AapoError, match="allow_code_execution"):
        aapo.evaluate(model_folder(), path)
    results = aapo.evaluate(model_folder(), path, allow_code_execution=True, max_completion_length=2)
    assert results["benchmarks"]["code"]["pass@1"]["value"] == 0.5


def test_a_pickle_of_anything_but_a_string_is_refused_without_being_run(tmp_path):
    class Toucher:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    with pytest.raises(aapo.AapoError, match=r"row 1.*other than a string"):
        load_code_problems([{**HALVE, "private_test_cases": packed(Toucher())}], SETTINGS)
    assert not (tmp_path / "ran").exists()
