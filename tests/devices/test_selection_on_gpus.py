"""What is chosen on a GPU, whose answers are faked here."""

from types import SimpleNamespace

import torch

from aapo.devices import selection


def test_memory_that_other_processes_hold_is_not_planned_for(monkeypatch):
    facts = {"mem_get_info": (10e9, 24e9), "memory_reserved": 3e9, "memory_allocated": 1e9}
    monkeypatch.setattr(selection.torch, "cuda", SimpleNamespace(**{k: lambda _, v=v: v for k, v in facts.items()}))
    assert selection.free_memory(torch.device("cuda")) == 12e9


def test_a_gpu_without_bfloat16_is_offered_float16(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda **_: False)
    selection.notice_once.cache_clear()
    assert selection.choose_dtype("auto", torch.device("cuda")) == torch.float32
    assert "dtype set to float16" in capsys.readouterr().err
