import sys
import threading

import psutil
import pytest
import torch

from aapo.devices import contention


def test_a_sleeping_team_is_kept_from_when_the_queue_grows_until_it_has_been_calm_a_while():
    teams, seen = [], []

    def shares():
        for share in [0.0, 0.1, 0.5, 0.0, 0.0, 0.1, *[0.0] * 5, 0.1, 0.9, 0.9]:
            seen.append(sum(team.is_alive() for team in teams))
            yield share

    contention._watch(shares(), lambda: teams.append(threading.current_thread()))
    assert seen == [0] * 3 + [1] * 8 + [0, 0, 1] and len(teams) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="needs GNU OpenMP")
def test_the_team_and_torchs_threads_outnumber_the_cores():
    counts, usual = [], torch.get_num_threads()
    torch.set_num_threads(2)
    start_team = contention._make_idle_thread_starter()
    torch.set_num_threads(usual)

    def start():
        before = {thread.id for thread in psutil.Process().threads()}
        start_team()
        counts.append(len({thread.id for thread in psutil.Process().threads()} - before))

    (thread := threading.Thread(target=start)).start()
    thread.join()
    assert counts[0] + 2 > len(psutil.Process().cpu_affinity())
