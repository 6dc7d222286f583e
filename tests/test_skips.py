"""CI's rule that an unexpected skip is a failure."""

import sys
from pathlib import Path

import pytest
from support import runs

TESTS = """
import pytest
def test_skips_itself(): pytest.skip("no hub")
@pytest.mark.skipif(True, reason="no library")
def test_is_skipped(): ...
@pytest.mark.hardware
def test_needs_a_gpu(): pytest.skip("no GPU")
"""


@pytest.mark.parametrize(
    ("flags", "summary"), [([], "4 skipped"), (["--strict-skips"], "1 failed, 1 skipped, 2 errors")]
)
def test_only_a_test_of_special_hardware_may_skip(flags, summary, tmp_path):
    (tmp_path / "pytest.ini").write_text("[pytest]\nmarkers = hardware")
    (tmp_path / "test_some.py").write_text(TESTS)
    (tmp_path / "test_whole_file.py").write_text("import pytest\npytest.importorskip('no_such_library')")
    command = [sys.executable, "-m", "pytest", "-p", "support.skips", "--continue-on-collection-errors", *flags]
    environment = {
        "PYTHONPATH": str(Path(__file__).parent),
        "PYTEST_ADDOPTS": "",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }
    assert summary in runs.run_command(command, cwd=tmp_path, **environment).stdout
