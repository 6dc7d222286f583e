"""Stop strings survive the command line and recipes unchanged."""

import json

import pytest

import aapo
from aapo.cli import _parse_arguments
from aapo.config.base import ModelSettings
from aapo.config.recipes import read_recipe
from aapo.utils.yaml_files import dump_recipe

STOPS = ["a, b", "\n\n", "[1]", "]", " x_y ", "null"]


@pytest.mark.parametrize("flags", [["--stop", *STOPS], ["--stop", json.dumps(STOPS)], [f"--stop={s}" for s in STOPS]])
def test_stop_strings_arrive_whole(flags, tmp_path):
    assert _parse_arguments(["train", *flags])["stop"] == STOPS
    (tmp_path / "r.yaml").write_text(dump_recipe({"model": "m", "stop": STOPS}))
    assert ModelSettings.from_dict(read_recipe("r.yaml")).stop == STOPS
    assert ModelSettings.from_dict({"model": "m", "stop": "[a, b]"}).stop == ["[a, b]"]
    with pytest.raises(aapo.AapoError, match="stop cannot be ''"):
        ModelSettings.from_dict({"model": "m", "stop": [""]})
