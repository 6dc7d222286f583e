"""What a model's program can and cannot do in the sandbox."""

import json
import socket
import tempfile
from pathlib import Path

import psutil
import pytest

from aapo.data.problems import Problem
from aapo.rewards.code import CodeReward
from aapo.sandbox.run import Limits, can_isolate_network, run_program
from aapo.tools.python import make_python_tool

LIMITS = Limits(5, 256 << 20, 1 << 20)


NESTS_FOLDERS = "import os\nfor _ in range(3000):\n    os.mkdir('d')\n    os.chdir('d')\n"


def code_reward(code, case):
    """Return the built-in code reward of a program that is run on one test case."""
    problem = Problem("Do it.", (), {"verification_info": {"test_cases": [case]}}, 1)
    (reward,) = CodeReward("code", Limits(20, 1 << 30))([problem], [f"```python\n{code}\n```"])
    return reward


@pytest.mark.parametrize("code", ["bytearray(1 << 29)", "while True: print('x' * 9999)"])
def test_memory_and_output_are_limited(code):
    result = run_program(code, "", None, LIMITS)
    assert result.output is None and not result.timed_out


def test_the_environment_is_empty_and_the_working_folder_is_temporary(monkeypatch):
    monkeypatch.setenv("SECRET", "1")
    code = "import json, os; print(json.dumps([dict(os.environ), os.listdir(), os.getcwd()])); open('note', 'w')"
    environment, files, folder = json.loads(run_program(code, "", None, LIMITS).output)
    assert environment == {} and files == [] and not Path(folder).exists()


@pytest.mark.parametrize(
    "code",
    [
        NESTS_FOLDERS,
        "import os; os.makedirs('a/b'); os.chmod('a/b', 0); os.chmod('a', 0); os.chmod('..', 0o500)",
        "import os; os.mkfifo(b'\\xff'); os.symlink(KEPT, 'link'); os.rename(os.getcwd(), '../moved')",
        "import os, shutil; top = os.path.abspath('..'); shutil.rmtree(top); os.symlink(KEPT, top)",
    ],
    ids=["deep", "locked", "odd", "replaced"],
)
def test_a_program_that_only_litters_its_folder_scores_0_and_is_cleaned_up(code, tmp_path, monkeypatch):
    scratch, kept = tmp_path / "scratch", tmp_path / "kept"
    for folder in (scratch, kept, kept / "mine"):
        folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    code = code.replace("KEPT", repr(str(kept)))
    assert code_reward(code, {"input": "", "output": "done"}) == 0
    assert make_python_tool(LIMITS)(f"{code}\nprint('done')") == "done"
    assert not list(scratch.iterdir()) and (kept / "mine").exists()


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


@pytest.mark.hardware
def test_there_is_no_network_and_no_process_is_left():
    if not can_isolate_network():
        pytest.skip("this system has no namespaces")
    with socket.create_server(("127.0.0.1", 0)) as server:
        code = f"import socket; socket.create_connection({server.getsockname()}); print('in')"
        assert run_program(code, "", None, LIMITS).output is None
    code = "import subprocess; subprocess.Popen(['/bin/sleep', '31.4159'], start_new_session=True); print('out')"
    assert run_program(code, "", None, LIMITS).output == "out\n"
    assert not [one for one in psutil.process_iter(["cmdline"]) if one.info["cmdline"] == ["/bin/sleep", "31.4159"]]
