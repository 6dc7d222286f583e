"""`launcher: ray`, on a real Ray that listens on loopback."""

import os
import signal
import subprocess
import sys

import pytest
from support import jobs, runs

pytestmark = pytest.mark.slow
pytest.importorskip("ray")
ON_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}
TWO_NODES = """
import sys
from ray.cluster_utils import Cluster

cluster = Cluster()
for _ in range(2):
    cluster.add_node(num_cpus=1, object_store_memory=100 << 20, include_dashboard=False)
cluster.wait_for_nodes()
print("address", cluster.address, flush=True)
sys.stdin.read()
cluster.shutdown()
"""


@pytest.fixture
def two_nodes():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", TWO_NODES], env=os.environ | ON_LOOPBACK, **pipes) as cluster:
        yield next(line.split()[1] for line in cluster.stdout if line.startswith("address"))


def raylet_of(process):
    return next(parent for parent in process.parents() if parent.name() == "raylet")


def test_on_two_nodes_a_lost_samplers_host_and_a_killed_trainer_change_nothing(
    job, two_nodes, in_one_process, tmp_path
):
    for step in (3, 7):
        (tmp_path / f"hold-{step}").touch()
    changes = {"launcher": "ray", "ray_address": two_nodes, "num_samplers": 1, "num_sampler_nodes": 1}
    with jobs.running(job | changes, tmp_path, **ON_LOOPBACK) as running:
        running.wait_for(tmp_path / "hold-3-reached")
        (sampler,), (trainer,) = running.processes("sampler_process"), running.trainers()
        assert raylet_of(sampler) != raylet_of(trainer)
        sampler.parent().kill()
        (tmp_path / "hold-3").unlink()
        running.wait_for(tmp_path / "hold-7-reached")
        trainer.kill()
        (tmp_path / "hold-7").unlink()
        output = running.finish()
    assert "starts again from its last checkpoint" in output and "The model is in" in output
    runs.assert_same_run(tmp_path / "run", in_one_process())


def test_a_local_cluster_runs_two_hosts_and_ctrl_c_saves(job, tmp_path):
    (tmp_path / "hold-5").touch()
    with jobs.running(job | {"launcher": "ray", "num_nodes": 2, "fsdp": True, "save_steps": 0}, tmp_path) as running:
        running.wait_for(tmp_path / "run/rollouts/step-000004.jsonl")
        running.command.send_signal(signal.SIGINT)
        assert "Step 4 is saved" in running.finish(130)
    assert len(list(tmp_path.glob("run/checkpoints/step-000004/shard-*"))) == 2
