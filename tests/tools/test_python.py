import pytest

from aapo.grading.programs import CodeConfig
from aapo.tools.python import make_python_tool


@pytest.fixture
def python():
    return make_python_tool(
        CodeConfig(allow_code_execution=True, code_timeout=2, code_memory_mb=512).sandbox_limits("It")
    )


@pytest.mark.parametrize(
    ("code", "shown"),
    [
        ("print(2**70)", str(2**70)),
        ("x = 6\nx * 7", "42"),
        ("x = 1", ""),
        ("print(1)\nraise SystemExit", "1"),
        ("import sys; print('odd', file=sys.stderr)", "odd"),
        ("import pickle\nclass A: x = 3\npickle.loads(pickle.dumps(A())).x", "3"),
    ],
)
def test_the_tool_shows_what_a_notebook_would(code, shown, python):
    assert python(code) == shown


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("raise SystemExit('bad input')", "bad input"),
        ("def (", "SyntaxError"),
        ("b'x' * 10**10", "MemoryError"),
    ],
)
def test_a_failure_says_why(code, words, python):
    with pytest.raises(RuntimeError, match=words):
        python(code)


def test_a_program_that_runs_too_long_is_told_the_limit():
    python = make_python_tool(
        CodeConfig(allow_code_execution=True, code_timeout=0.2, code_memory_mb=512).sandbox_limits("It")
    )
    with pytest.raises(RuntimeError, match=r"over 0\.2 s"):
        python("while True: pass")


def test_a_set_prints_alike_each_time(python):
    assert python("set('abcdefghijkl')") == python("set('abcdefghijkl')")


def test_long_output_keeps_both_ends(python):
    shown = python("print(*range(5000))")
    assert len(shown) < 2100 and shown.startswith("0 1 2") and shown.endswith("4999")
