"""Waiting for one host's ranks, for which small shell commands stand in."""

import signal
import subprocess

from aapo.distributed import launch


def start(*scripts):
    return [subprocess.Popen(["sh", "-c", script]) for script in scripts]


def test_a_rank_that_is_left_waiting_for_a_failed_one_is_killed_and_has_no_exit_code(monkeypatch):
    monkeypatch.setattr(launch, "_GRACE_SECONDS", 0)
    ranks = start("exit 3", "exec sleep 60")
    assert launch.wait_for_ranks(ranks) == [3, None]
    assert ranks[1].returncode == -signal.SIGKILL


def test_ranks_are_killed_when_another_host_has_failed(monkeypatch):
    monkeypatch.setattr(launch, "_GRACE_SECONDS", 0)
    assert launch.wait_for_ranks(start("exec sleep 60"), has_other_host_failed=lambda: True) == [None]


def test_a_request_to_stop_is_passed_on():
    assert launch.wait_for_ranks(start("exec sleep 60"), should_stop=lambda: True) == [-signal.SIGTERM]
