"""`launcher: slurm`, on a Slurm of one node that the test starts. That needs root, slurmctld, slurmd and munge."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from support import jobs, processes, runs

import aapo

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not all(map(shutil.which, ["slurmctld", "slurmd", "munged"])), reason="Slurm is not installed"),
]
CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge.socket,cred_expire=5
SlurmUser=root
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SchedulerParameters=sched_interval=1,batch_sched_delay=0
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 State=UNKNOWN
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


@pytest.fixture(scope="module")
def slurm():
    with ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        ports, host = [processes.free_port() for _ in range(2)], socket.gethostname().partition(".")[0]
        (folder / "slurm.conf").write_text(CONFIG.format(host=host, ports=ports, folder=folder))
        (folder / "munge.key").write_bytes(os.urandom(64))
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        files = [
            f"--{name}={folder}/munge.{name.partition('-')[0]}"
            for name in ("socket", "key-file", "pid-file", "seed-file")
        ]
        for command in (["munged", "--foreground", "--force", *files], ["slurmctld", "-D"], ["slurmd", "-D"]):
            log = stack.enter_context((folder / f"{command[0]}.log").open("w"))
            daemon = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            stack.callback(daemon.terminate)
            jobs.wait_until((folder / "munge.socket").exists, 10)
        try:
            jobs.wait_until(lambda: ask("sinfo", "--noheader", "--format=%T") == "idle", 30)
        except AssertionError:
            pytest.fail("\n".join(log.read_text() for log in folder.glob("*.log")))
        yield


def test_a_preempted_job_saves_requeues_and_resumes_and_outlives_its_command(slurm, job, in_one_process, tmp_path):
    (tmp_path / "hold-4").touch()
    settings = job | {"launcher": "slurm", "num_samplers": 1, "save_steps": 0, "slurm_options": {"time": 20}}
    with jobs.running(settings, tmp_path) as first:
        first.wait_for(tmp_path / "run/rollouts/step-000003.jsonl")
        job_id = (tmp_path / "run/launch/slurm-job-id").read_text()
        first.command.send_signal(signal.SIGHUP)
        assert first.command.wait(30) == 129
        with pytest.raises(aapo.AapoError, match=f"Slurm job {job_id} is training this run"):
            aapo.train(**job | {"num_samplers": 1, "learning_rate": 0.1})
        ask("scancel", "--signal=USR2", job_id)
        jobs.wait_until(lambda: ask("squeue", "--noheader", "--format=%T") == "PENDING", 90)
        assert (tmp_path / "run/checkpoints/step-000003").exists() and not first.processes()
        (tmp_path / "hold-4").unlink()
        with jobs.running(settings, tmp_path) as second:
            jobs.wait_until(lambda: "already training" in second.log.read_text(), process=second.command)
            ask("scontrol", "update", f"JobId={job_id}", "StartTime=now")
            assert "after step 3" in second.finish()
        assert not first.processes() and not ask("squeue", "--noheader")
    runs.assert_same_run(tmp_path / "run", in_one_process())


def test_a_job_that_cannot_start_shows_its_log(slurm, job, monkeypatch):
    monkeypatch.setattr("aapo.launching.on_slurm._SECONDS_BETWEEN_QUERIES", 0.5)
    with pytest.raises(aapo.AapoError, match=r"could not run[\s\S]*no such module"):
        aapo.train(**job, launcher="slurm", slurm_options={"setup": ["echo no such module >&2; exit 1"]})


def test_options_that_slurm_rejects_are_named(slurm, job, command, tmp_path):
    recipe = runs.write_recipe(tmp_path / "r.yaml", job | {"launcher": "slurm"})
    for options, phrase in [("{partition: absent}", "partition"), ("{tiem: 5}", "tiem")]:
        code, _, error = command("train", recipe, "--slurm-options", options)
        assert code == 1 and phrase in error and "Check slurm_options" in error
