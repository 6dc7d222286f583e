import shutil

import pytest

import aapo


@pytest.fixture(scope="session")
def _trained_runs():
    return {}


@pytest.fixture
def unbroken(small, _trained_runs, tmp_path_factory):
    """Return the folder of an uninterrupted run with these settings. It is trained once, so do not change it."""

    def get(**changes):
        settings = small | changes
        key = repr(sorted({**settings, "dataset": None}.items()))  # Each test has its own copy of the same rows.
        if key not in _trained_runs:
            _trained_runs[key] = aapo.train(**settings, output_dir=tmp_path_factory.mktemp("unbroken"))
        return _trained_runs[key]

    return get


@pytest.fixture
def copy_of_run(unbroken, tmp_path):
    """Copy such a run to the folder that `train` resumes, and return that folder."""
    return lambda **changes: shutil.copytree(unbroken(**changes), tmp_path / "run")
