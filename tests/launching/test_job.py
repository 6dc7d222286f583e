"""The layout of a job, and the settings that cannot make one."""

import pytest

import aapo
from aapo.launching.job import Job
from aapo.launching.on_slurm import _parameters
from aapo.runs.launch_folder import LaunchFolder


def make_job(folder="/run", **changes):
    sizes = {"num_processes": 4, "num_nodes": 2, "num_sampler_nodes": 0, "num_samplers": 3, "devices_per_sampler": 2}
    return Job(str(folder), "/", **{**sizes, "max_restarts": 2, "uses_gpus": True, **changes})


def test_samplers_are_spread_over_the_trainers_hosts_or_over_their_own():
    def layout(job):
        return [(host.trainers, list(host.samplers), host.gpus) for host in job.hosts]

    assert layout(make_job()) == [(4, [0, 2], 8), (4, [1], 6)]
    assert layout(make_job(num_sampler_nodes=2)) == [(4, [], 4), (4, [], 4), (0, [0, 2], 4), (0, [1], 2)]
    parameters = _parameters(make_job(num_sampler_nodes=1), {"partition": "big"})
    assert (parameters["nodes"], parameters["gpus_per_node"], parameters["partition"]) == (3, 6, "big")


def test_restarts_are_counted_since_the_last_new_checkpoint(tmp_path):
    job, folder = make_job(tmp_path), LaunchFolder(tmp_path)
    assert [job.count_restart_if_allowed(folder) for _ in range(3)] == [True, True, False]
    (tmp_path / "checkpoints/step-000002").mkdir(parents=True)
    assert job.count_restart_if_allowed(folder)
    folder.stop.touch()
    assert not job.count_restart_if_allowed(folder)


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"num_nodes": 2}, "Set launcher"),
        ({"num_samplers": 1, "server_url": "http://127.0.0.1:1"}, "Set only one"),
        ({"launcher": "ray", "num_sampler_nodes": 1}, "must not exceed num_samplers"),
        ({"max_staleness": 1, "use_vllm": True}, "a GPU of its own"),
        ({"num_samplers": 1, "devices_per_sampler": 2}, "Turn use_vllm on"),
        ({"reference_server_url": "http://127.0.0.1:1"}, "needs the policy on servers"),
        ({"launcher": "ray", "dataset": [{"prompt": "a"}]}, "passed in Python"),
        ({"launcher": "slurm", "reward_funcs": [lambda completions: [0]]}, "passed in Python"),
        ({"server_url": "127.0.0.1:1", "dry_run": True}, "must look like"),
        ({"launcher": "slurm", "slurm_options": {"time": "08:00:00"}, "dry_run": True}, "number of minutes"),
        ({"launcher": "ray", "callbacks": [object()]}, "callback"),
    ],
)
def test_a_job_that_cannot_work_is_refused(changes, phrase, train):
    with pytest.raises(aapo.AapoError, match=phrase):
        train(**changes)
