"""Tests of turning fast paths off with AAPO_WITHOUT."""

import pytest
from support.sampling import sampler_of

import aapo


def test_a_misspelt_fast_path_is_an_error(model_folder, monkeypatch):
    monkeypatch.setenv("AAPO_WITHOUT", "graph")
    with pytest.raises(aapo.AapoError, match="Did you mean 'graphs'"):
        sampler_of(model_folder())
