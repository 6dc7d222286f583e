"""Fixtures for the tests of `aapo eval`."""

import pytest

import aapo


@pytest.fixture
def evaluate(model_folder, problems, tmp_path):
    """Return a function that evaluates a tiny model into the folder `name`."""

    def run(name="eval", model=None, benchmarks=problems, **changes):
        settings = {
            "num_generations": 16,
            "max_completion_length": 10,
            "system_prompt": "",
            "temperature": 1.0,
            "dtype": "float32",
        }
        return aapo.evaluate(model or model_folder(), benchmarks, output_dir=tmp_path / name, **{**settings, **changes})

    return run
