"""Tests of compiling C files and caching the results."""

import shutil
import subprocess
import sys

import pytest
import torch

from aapo.kernels.cpu import build

pytestmark = pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs Linux and gcc")


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Return a function that runs C code as a new process would, and returns its result and whether it was compiled."""
    commands = []
    run = subprocess.run

    def recording_run(command, **kwargs):
        commands.append(command)
        return run(command, **kwargs)

    monkeypatch.setattr(subprocess, "run", recording_run)

    def call(expression, number):
        source, result = tmp_path / "one.c", torch.zeros(1)
        source.write_text(f"void fill(float *result) {{ *result = {expression}; }}")
        build._load_library.cache_clear()
        commands.clear()
        build.kernel(source, "fill", (0, 0, 1), NUMBER=number)(result.data_ptr())
        return result.item(), any("-shared" in command for command in commands)

    return call


def test_a_file_is_compiled_again_only_if_its_text_its_constants_or_the_processor_differ(call, monkeypatch):
    assert [call("NUMBER", 2), call("NUMBER", 2)] == [(2, True), (2, False)]
    assert [call("NUMBER", 3), call("-NUMBER", 3)] == [(3, True), (-3, True)]
    monkeypatch.setattr(build, "_describe_compiler", lambda: "another processor")
    assert call("NUMBER", 2) == (2, True)


def test_a_damaged_or_unwritable_cache_only_costs_a_compilation(call, tmp_path):
    call("NUMBER", 2)
    (library,) = (tmp_path / "__pycache__").iterdir()
    library.write_text("damaged")
    assert [call("NUMBER", 2), call("NUMBER", 2)] == [(2, True), (2, False)]
    shutil.rmtree(tmp_path / "__pycache__")
    (tmp_path / "__pycache__").write_text("a file")
    assert call("NUMBER", 5) == (5, True)
