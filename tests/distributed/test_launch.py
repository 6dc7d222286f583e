"""Starting the ranks of one host with torchrun, accelerate or `num_processes`."""

import signal
import subprocess
import sys
import time

import pytest
from support import runs

from aapo.distributed.launch import launch_ranks

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "launcher",
    [
        "torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port 29731",
        "accelerate.commands.launch --multi_gpu --num_processes 2 --main_process_port 29732",
    ],
    ids=["torchrun", "accelerate"],
)
def test_other_launchers_start_a_sharded_run(launcher, small, tmp_path):
    recipe = runs.write_recipe(tmp_path / "r.yaml", {**small, "fsdp": True})
    result = runs.run_command([sys.executable, "-m", *launcher.split(), "-m", "aapo", "train", recipe])
    assert result.returncode == 0, result.stderr
    assert len(list(tmp_path.glob("runs/r/checkpoints/*/shard-*"))) == 2


def test_num_processes_starts_ranks_and_a_signal_to_the_launcher_saves(small, tmp_path):
    recipe = runs.write_recipe(tmp_path / "r.yaml", {**small, "fsdp": True, "max_steps": 100_000, "save_steps": 0})
    with subprocess.Popen(
        [*runs.AAPO, "train", recipe, "--num-processes", "2"], stderr=subprocess.PIPE, text=True
    ) as run:
        while run.poll() is None and not (tmp_path / "runs/r/rollouts/step-000002.jsonl").exists():
            time.sleep(0.1)
        run.send_signal(signal.SIGTERM)
        message = run.communicate(timeout=100)[1]
    assert run.returncode == 143 and "is saved" in message and "Traceback" not in message
    assert len(list(tmp_path.glob("runs/r/checkpoints/*/shard-*"))) == 2


def test_any_command_can_be_started_on_ranks(problems, capfd):
    launch_ranks(["data", str(problems)], 2)
    assert capfd.readouterr().out.count("what is 0 + 1?") == 2
