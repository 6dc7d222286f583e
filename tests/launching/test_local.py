"""`num_samplers` on one machine, with real processes."""

import signal

import pytest
from support import jobs, runs

pytestmark = pytest.mark.slow


def test_a_killed_sampler_is_replaced_and_a_killed_trainer_leaves_nothing(job, in_one_process, problems, tmp_path):
    job |= {"lora_r": 2, "eval_dataset": problems, "eval_steps": 4, "stop": "7"}
    for step in (3, 7):
        (tmp_path / f"hold-{step}").touch()
    with jobs.running(job | {"num_samplers": 1}, tmp_path) as running:
        running.wait_for(tmp_path / "hold-3-reached")
        running.processes("sampler_process")[0].kill()
        (tmp_path / "hold-3").unlink()
        running.wait_for(tmp_path / "hold-7-reached")
        running.command.kill()
        assert "sent again" in running.finish(-signal.SIGKILL)
    (tmp_path / "hold-7").unlink()
    with jobs.running(job | {"num_samplers": 1}, tmp_path) as running:
        assert "The trainer was idle" in running.finish()
    runs.assert_same_run(tmp_path / "run", in_one_process())
    assert not (tmp_path / "run/launch/weights").exists()


def test_two_ranks_use_tools_on_two_samplers_of_which_one_is_lost(job, with_tools, in_one_process, tmp_path):
    job |= with_tools | {"reward_funcs": job["reward_funcs"], "max_steps": 4, "learning_rate": 1e-4}
    (tmp_path / "hold-2").touch()
    changes = {"num_samplers": 2, "num_processes": 2, "fsdp": True, "max_restarts": 0}
    with jobs.running(job | changes, tmp_path) as running:
        running.wait_for(tmp_path / "hold-2-reached")
        running.processes("sampler_process")[0].kill()
        (tmp_path / "hold-2").unlink()
        running.finish()
    plain, logged = in_one_process(), runs.metrics(tmp_path / "run")
    for step in range(1, 5):
        assert [row["row"] for row in runs.rollouts(tmp_path / "run", step)] == [
            row["row"] for row in runs.rollouts(plain, step)
        ]
    assert logged[0]["logprob_gap"] < 1e-4 and all(row["tool_calls"] for row in logged)
