"""What a release stored must open in every later one. tests/stored/v1 is never edited.

It holds a run of two steps, its reference cache and an evaluation, all of the default tiny model.
Weights are not kept in the repository, so the checkpoint's tensors are written here, in version 1's layout.
"""

import json
import shutil
from pathlib import Path

import pytest
import torch
import xxhash
from safetensors.torch import load_file, save_file
from support import runs, tiny

import aapo
from aapo.models import source
from aapo.training.reference import Reference

STORED = Path(__file__).with_name("stored") / "v1"


@pytest.fixture
def stored(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    tiny.make_model(tmp_path / "model")
    # The model's files may differ by a byte under another transformers.
    fingerprint = json.loads((tmp_path / "run/run.json").read_text())["fingerprints"]["model"]
    monkeypatch.setattr(source, "fingerprint", lambda _: fingerprint)
    return tmp_path


def test_the_recipe_runs_from_the_cache_alone(stored, monkeypatch):
    monkeypatch.delattr(Reference, "weights")
    again = aapo.train("run/config.yaml", output_dir="again")
    assert [row["ref_completion"] for row in runs.rollouts(again, 2)] == [
        row["ref_completion"] for row in runs.rollouts(stored / "run", 2)
    ]


def test_the_run_resumes_and_is_reported(stored, command):
    checkpoint, start = stored / "run/checkpoints/step-000002", load_file(stored / "model/model.safetensors")
    tensors = {f"weight/{name}": weight * 0.5 for name, weight in start.items()}
    tensors |= {
        f"{moment}/{name}": torch.ones_like(weight)
        for moment in ("exp_avg", "exp_avg_sq")
        for name, weight in start.items()
    }
    save_file(tensors, checkpoint / "shard-00000.safetensors")
    state = json.loads((checkpoint / "state.json").read_text())
    state["files"]["shard-00000.safetensors"] = xxhash.xxh3_128_hexdigest(
        (checkpoint / "shard-00000.safetensors").read_bytes()
    )
    signed = [{name: value for name, value in state.items() if name not in ("format_version", "checksum")}]
    state["checksum"] = xxhash.xxh3_128_hexdigest(json.dumps(signed, sort_keys=True).encode())
    (checkpoint / "state.json").write_text(json.dumps(state))

    assert command("report", "run", "eval")[0] == 0
    run = aapo.train("run/config.yaml", max_steps=3)
    assert runs.metrics(run)[:2] == runs.metrics(STORED / "run") and len(runs.metrics(run)) == 3
    torch.testing.assert_close(
        runs.weights(run / "final"), {name: weight * 0.5 for name, weight in start.items()}, atol=1e-4, rtol=0
    )


def test_the_evaluation_is_scored_again_without_sampling(stored, monkeypatch):
    results = json.loads((stored / "eval/results.json").read_text())
    monkeypatch.delattr("aapo.evaluation.tasks.open_sampler")
    assert aapo.evaluate(**results["settings"])["benchmarks"]["problems"]["length"] == pytest.approx(
        results["benchmarks"]["problems"]["length"]
    )
