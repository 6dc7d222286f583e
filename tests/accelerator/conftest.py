"""These tests have a process of their own (see the Makefile), in which every model goes to the stand-in accelerator."""

import os

os.environ["TRITON_INTERPRET"] = "1"  # Triton reads this when it is imported, and then runs its kernels on the CPU.

import pytest
from support import simulated

from aapo.checking import run as checking
from aapo.config import builders
from aapo.devices import profiles
from aapo.training import run as training


@pytest.fixture(autouse=True)
def _auto_is_the_stand_in(monkeypatch):
    choose = builders.choose_device
    for home in (builders, training, checking):
        monkeypatch.setattr(home, "choose_device", lambda name: simulated.DEVICE if name == "auto" else choose(name))


@pytest.fixture
def small(small):
    return {**small, "device": "auto"}


@pytest.fixture
def like_a_mac(monkeypatch):
    monkeypatch.setitem(profiles.PROFILES, "sim", profiles.PROFILES["mps"])


@pytest.fixture(params=["cuda", "mac"])
def either_device(request):
    if request.param == "mac":
        request.getfixturevalue("like_a_mac")
