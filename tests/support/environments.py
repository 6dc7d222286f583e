"""Virtual environments for the tests that need other packages than the suite's own."""

import sys

from support import runs


def make_environment(folder, *packages):
    """Make a new virtual environment with only these packages, and return its bin/."""
    for arguments in (["venv", "--python", sys.executable, folder], ["pip", "install", "--python", folder, *packages]):
        done = runs.run_command([sys.executable, "-m", "uv", "--quiet", *arguments], timeout=1800)
        assert done.returncode == 0, done.stderr
    return folder / "bin"
