"""Helpers that read run folders and run commands."""

import json
import os
import subprocess
import sys
from pathlib import Path

import torch
import yaml
from safetensors.torch import load_file

REWARDS = str(Path(__file__).with_name("rewards.py"))
AAPO = [sys.executable, "-m", "aapo"]


def rows(path):
    """Return the rows of a JSONL file."""
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def write_rows(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def metrics(run):
    """Return a run's logged metrics, without the timings, which never repeat."""
    return [
        {k: v for k, v in row.items() if not k.endswith(("_seconds", "_idle_share"))}
        for row in rows(run / "metrics.jsonl")
    ]


def rollouts(run, step=1):
    return rows(run / "rollouts" / f"step-{step:06d}.jsonl")


def groups(run, step=1):
    """Return a step's logged rollouts as a list for each group."""
    by_group = {}
    for row in rollouts(run, step):
        by_group.setdefault(row["group"], []).append(row)
    return list(by_group.values())


def weights(folder):
    return load_file(folder / "model.safetensors")


def assert_same_run(one, other):
    """Assert that two runs have the same metrics and the same final weights, bit for bit."""
    assert metrics(one) == metrics(other), [
        (name, row[name], theirs.get(name))
        for row, theirs in zip(metrics(one), metrics(other), strict=False)
        for name in row
        if row[name] != theirs.get(name)
    ][:5]
    torch.testing.assert_close(weights(one / "final"), weights(other / "final"), rtol=0, atol=0)


def first_gradient(run):
    """Return the gradient of a run's first step, which must be unclipped. AdamW's first moment is a tenth of it."""
    shards = [load_file(path) for path in sorted(run.glob("checkpoints/step-000001/shard-*"))]
    names = [name for name in shards[0] if name.startswith("exp_avg/")]
    return {name.partition("/")[2]: torch.cat([shard[name] for shard in shards]) * 10 for name in names}


def assert_same_gradient(actual, expected, tolerance=1e-4):
    """Assert that two gradients differ by at most `tolerance` times the expected one's norm, which must not be 0."""
    assert actual.keys() == expected.keys()
    a, b = (torch.cat([gradient[name].flatten() for name in actual]) for gradient in (actual, expected))
    assert b.norm() > 0
    assert (a - b).norm() <= tolerance * b.norm()


def write_recipe(path, settings):
    path.write_text(yaml.safe_dump(json.loads(json.dumps(settings, default=str))))
    return str(path)


def run_command(command, timeout=240, cwd=None, **environment):
    """Run a command with these extra environment variables, and return its result with the output captured."""
    return subprocess.run(
        list(map(str, command)),
        capture_output=True,
        text=True,
        timeout=timeout,
        cwd=cwd,
        env={**os.environ, **environment},
    )
