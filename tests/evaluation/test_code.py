"""LiveCodeBench's format, on problems written for these tests."""

import base64
import json
import pickle
import socket
import tempfile
import zlib
from pathlib import Path

import psutil
import pytest
from support import runs

import aapo
from aapo.config.evaluation import EvalSettings
from aapo.data.problems import Problem
from aapo.evaluation.code import CodeJudge, load_code_problems
from aapo.grading.programs import CodeConfig
from aapo.prompts.codec import PromptCodec
from aapo.rewards.code import CodeReward
from aapo.sandbox.run import Limits, can_isolate, run_program
from aapo.tools.python import python_tool

SETTINGS = EvalSettings(model="m", allow_code_execution=True, code_timeout=1)
LIMITS = Limits(5, 256 << 20, 1 << 20)


def packed(value):
    return base64.b64encode(zlib.compress(pickle.dumps(value))).decode()


def problem(kind, public, private, **fields):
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
    judge = CodeJudge(SETTINGS.select(CodeConfig))
    (verdict,) = judge([loaded], [], [f"```python\nfirst try\n```\nNo:\n```python\n{code}\n```"])
    assert (verdict.correct, verdict.timed_out) == (expected, "while" in code)


def test_code_runs_only_on_request(model_folder, tmp_path, monkeypatch):
    path = runs.write_rows(tmp_path / "code.jsonl", [HALVE, REPEAT])
    monkeypatch.setattr(PromptCodec, "decode", lambda *_: "```python\nprint(int(input()) / 2)\n```")
    with pytest.raises(aapo.AapoError, match="allow_code_execution"):
        aapo.evaluate(model_folder(), path)
    results = aapo.evaluate(model_folder(), path, allow_code_execution=True, max_completion_length=2)
    assert results["benchmarks"]["code"]["pass@1"]["value"] == 0.5


def test_a_pickle_of_anything_but_a_string_is_refused_unrun(tmp_path):
    class Toucher:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    with pytest.raises(aapo.AapoError, match=r"row 1.*other than a string"):
        load_code_problems([{**HALVE, "private_test_cases": packed(Toucher())}], SETTINGS)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("code", ["bytearray(1 << 29)", "while True: print('x' * 9999)"])
def test_memory_and_output_are_limited(code):
    result = run_program(code, "", None, LIMITS)
    assert result.output is None and not result.timed_out


def test_the_environment_is_empty_and_the_folder_is_scratch(monkeypatch):
    monkeypatch.setenv("SECRET", "1")
    code = "import json, os; print(json.dumps([dict(os.environ), os.listdir(), os.getcwd()])); open('note', 'w')"
    environment, files, folder = json.loads(run_program(code, "", None, LIMITS).output)
    assert environment == {} and files == [] and not Path(folder).exists()


NESTS = "import os\nfor _ in range(3000):\n    os.mkdir('d')\n    os.chdir('d')\n"


@pytest.mark.parametrize(
    "code",
    [
        NESTS,
        "import os; os.makedirs('a/b'); os.chmod('a/b', 0); os.chmod('a', 0); os.chmod('..', 0o500)",
        "import os; os.mkfifo(b'\\xff'); os.symlink(KEPT, 'link'); os.rename(os.getcwd(), '../moved')",
        "import os, shutil; top = os.path.abspath('..'); shutil.rmtree(top); os.symlink(KEPT, top)",
    ],
    ids=["deep", "locked", "odd", "replaced"],
)
def test_a_program_that_only_makes_a_mess_scores_0_and_is_cleaned_up(code, tmp_path, monkeypatch):
    scratch, kept = tmp_path / "scratch", tmp_path / "kept"
    for folder in (scratch, kept, kept / "mine"):
        folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    code = code.replace("KEPT", repr(str(kept)))
    assert code_reward(code, {"input": "", "output": "done"}) == 0
    assert python_tool(LIMITS)(f"{code}\nprint('done')") == "done"
    assert not list(scratch.iterdir()) and (kept / "mine").exists()


def code_reward(code, case):
    problem = Problem("Do it.", (), {"verification_info": {"test_cases": [case]}}, 1)
    (reward,) = CodeReward("code", Limits(20, 1 << 30))([problem], [f"```python\n{code}\n```"])
    return reward


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_a_program_may_use_multiprocessing(method):
    code = (
        "import multiprocessing\n"
        "def root(x): return isqrt(x)\n"
        "def total(items):\n"
        f"    with multiprocessing.get_context({method!r}).Pool(2) as pool: return sum(pool.map(root, items))\n"
        "if __name__ == '__main__': print(total(map(int, input().split())))\n"
    )
    assert code_reward(code, {"input": "4 9", "output": "5"}) == 1
    assert code_reward(code, {"input": "[4, 9]", "output": "5", "fn_name": "total"}) == 1


def test_there_is_no_network_and_no_process_is_left():
    if not can_isolate():
        pytest.skip("this system has no namespaces")
    with socket.create_server(("127.0.0.1", 0)) as server:
        code = f"import socket; socket.create_connection({server.getsockname()}); print('in')"
        assert run_program(code, "", None, LIMITS).output is None
    code = "import subprocess; subprocess.Popen(['/bin/sleep', '31.4159'], start_new_session=True); print('out')"
    assert run_program(code, "", None, LIMITS).output == "out\n"
    assert not [one for one in psutil.process_iter(["cmdline"]) if one.info["cmdline"] == ["/bin/sleep", "31.4159"]]
