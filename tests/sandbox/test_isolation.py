"""What a model's program can and cannot do in the sandbox."""

import json
import os
import shlex
import socket
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from aapo.data.problems import Problem
from aapo.errors import AapoError
from aapo.rewards.code import score_code
from aapo.sandbox import run
from aapo.sandbox.run import Limits, can_isolate_network, check_sandbox, run_program
from aapo.tools.python import make_python_tool
from aapo.utils.console import listen_to_warnings

LIMITS = Limits(5, 256 << 20, 1 << 20)


NESTS_FOLDERS = "import os\nfor _ in range(3000):\n    os.mkdir('d')\n    os.chdir('d')\n"


@pytest.fixture(autouse=True, params=["bubblewrap", "weaker"])
def sandbox(request, monkeypatch):
    """Run each test in both sandboxes. The weaker one is what a machine without bubblewrap gets."""
    if request.param == "weaker":
        monkeypatch.setattr(run.shutil, "which", lambda _: None)
    run._choose_launcher.cache_clear()
    if request.param == "bubblewrap" and (obstacle := run._choose_launcher(None)[1]):
        request.applymarker(pytest.mark.hardware)  # A container may forbid the namespaces that it needs.
        pytest.skip(obstacle)
    yield request.param
    run._choose_launcher.cache_clear()


def printed(code, limits=LIMITS):
    return run_program(code, "", None, limits).output


def code_reward(code, case):
    """Return the built-in code reward of a program that is run on one test case."""
    problem = Problem("Do it.", (), {"verification_info": {"test_cases": [case]}}, 1)
    (reward,) = score_code([problem], [f"```python\n{code}\n```"], Limits(20, 1 << 30), is_binary=False)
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
def test_there_is_no_network_and_no_process_is_left(sandbox):
    if sandbox == "weaker" and not can_isolate_network():
        pytest.skip("this system has no namespaces")
    with socket.create_server(("127.0.0.1", 0)) as server:
        code = f"import socket; socket.create_connection({server.getsockname()}); print('in')"
        assert run_program(code, "", None, LIMITS).output is None
    code = "import subprocess; subprocess.Popen(['/bin/sleep', SECONDS], start_new_session=True); print('out')"
    seconds = f"31.{os.getpid()}"
    code = code.replace("SECONDS", repr(seconds))
    assert printed(code) == "out\n"
    assert run_program(f"{code}\nwhile True: pass", "", None, Limits(0.5, 256 << 20)).timed_out
    assert not [one for one in psutil.process_iter(["cmdline"]) if one.info["cmdline"] == ["/bin/sleep", seconds]]


TRY_EACH = """
import os
for attempt in ATTEMPTS:
    try:
        eval(attempt)
        print(attempt)
    except OSError:
        pass
"""


def test_only_bubblewrap_keeps_a_program_from_the_users_files_and_the_weaker_one_says_so(sandbox, tmp_path):
    gold = tmp_path / "gold.jsonl"
    gold.write_text("42")
    with socket.socket(socket.AF_UNIX) as server:
        server.bind("socket")
        server.listen()
        attempts = [
            f"open({str(gold)!r}).read()",
            f"open({str(gold)!r}, 'a')",
            f"os.listdir({str(tmp_path)!r})",
            f"open({__file__!r}).read()",
            f"open('/proc/{os.getpid()}/cmdline').read()" if sys.platform == "linux" else "0",
            f"os.chdir({str(tmp_path)!r}) or __import__('socket').socket(1).connect('socket')",
        ]
        succeeded = printed(TRY_EACH.replace("ATTEMPTS", repr(attempts))).splitlines()
    warnings = []
    with listen_to_warnings(warnings.append):
        check_sandbox(None)
    if sandbox == "bubblewrap":
        assert succeeded == warnings == []
    else:
        assert succeeded == attempts and "weaker sandbox" in warnings[0] and "gold answers" in warnings[0]


@pytest.mark.parametrize("sandbox", ["bubblewrap"], indirect=True)
def test_in_bubblewrap_only_the_scratch_folder_can_be_written_and_libraries_can_be_imported():
    code = (
        "import os, sys, yaml\n"
        "python = [os.path.dirname(path) for path in (sys.executable, yaml.__file__)]\n"
        "folders = ['/', '/dev', '/usr/lib', '/proc', *python, '.', '/dev/shm']\n"
        "print([folder for folder in folders if os.access(folder, os.W_OK)], yaml.safe_load('[1]'))"
    )
    assert printed(code) == "['.', '/dev/shm'] [1]\n"


@pytest.mark.parametrize("sandbox", ["weaker"], indirect=True)
def test_a_users_runner_starts_every_program_and_its_time_limit_holds(tmp_path, monkeypatch):
    monkeypatch.setenv("RUNNER_LOG", str(tmp_path / "log"))
    script = tmp_path / "my runner"
    script.write_text('echo started >> "$RUNNER_LOG"\ncat | env -i TMPDIR="$TMPDIR" "$@"\n')
    runner = shlex.join(["sh", str(script), sys.executable])
    warnings = []
    with listen_to_warnings(warnings.append):
        check_sandbox(runner)
    limits = Limits(1, 256 << 20, runner=runner)
    assert run_program("print(open(0).read()[::-1])", "aé" * 99_999, None, limits).output == "éa" * 99_999 + "\n"
    assert run_program("import time; time.sleep(60)", "", None, limits).timed_out
    assert (tmp_path / "log").read_text().count("started") == 3 and not warnings


@pytest.mark.parametrize("sandbox", ["weaker"], indirect=True)
@pytest.mark.parametrize(
    ("runner", "phrase"),
    [("no-such-program", "No such file"), ("sh -c 'echo no image >&2; exit 125'", "no image"), ("true", "printed ''")],
)
def test_a_runner_that_does_not_work_is_refused_before_any_program_scores_0(runner, phrase):
    with pytest.raises(AapoError, match=f"code_runner .*{phrase}"):
        check_sandbox(runner)
