"""Tests of turning fast paths off with AAPO_WITHOUT."""

import pytest
from support.sampling import sampler_of

import aapo
from aapo.kernels.self_test import try_fast_path


def test_a_misspelt_fast_path_is_an_error(model_folder, monkeypatch):
    monkeypatch.setenv("AAPO_WITHOUT", "graph")
    with pytest.raises(aapo.AapoError, match="Did you mean 'graphs'"):
        sampler_of(model_folder())


def test_a_fast_path_of_an_earlier_release_can_still_be_named(monkeypatch):
    monkeypatch.setenv("AAPO_WITHOUT", "fused-gate,graphs")
    assert try_fast_path("packing", lambda: None) and not try_fast_path("graphs", lambda: None)
