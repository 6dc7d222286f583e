"""The pool, with stand-ins for its servers."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from support import jobs, processes

import aapo
from aapo.sampling.remote.pool import ServerPool
from aapo.sampling.server import ServerUnavailableError


class StandIn:
    def __init__(self, is_up=True):
        self.is_up, self.answered = is_up, []

    def connect(self):
        if not self.is_up:
            raise ServerUnavailableError("It is down.")
        return self

    def sample(self, weights, request):
        self.connect()
        self.answered.append(request)
        return request

    def close(self):
        pass


def pool_of(*servers, patience=5):
    return closing(ServerPool([server.connect for server in servers], patience))


def test_each_request_is_answered_once_while_a_server_dies_and_returns():
    first, second = StandIn(), StandIn()
    with pool_of(first, second) as pool, ThreadPoolExecutor(8) as threads:
        pool.wait_for_first_connections()
        first.is_up = False
        assert list(threads.map(lambda number: pool.sample(None, number), range(50))) == list(range(50))
        assert sorted(second.answered) == list(range(50)) and not first.answered
        first.is_up = True
        jobs.wait_until(lambda: pool.sample(None, "later") and first.answered, 5)


def test_a_request_waits_for_a_server_to_return_but_not_for_ever():
    server = StandIn(is_up=False)
    with pool_of(server, patience=0.1) as pool, pytest.raises(aapo.AapoError, match=r"No server has answered.*down"):
        pool.sample(None, 1)
    with pool_of(server) as pool:
        threading.Timer(0.1, setattr, [server, "is_up", True]).start()
        assert pool.sample(None, 1) == 1


def test_a_request_that_fails_everywhere_is_given_up():
    def fail(*_):
        raise ServerUnavailableError("It crashed.")

    server = StandIn()
    server.sample = fail
    with pool_of(server) as pool, pytest.raises(aapo.AapoError, match=r"It crashed\. A request has failed on every"):
        pool.sample(None, 1)


def test_a_url_at_which_nothing_listens_is_refused_at_once(train):
    with pytest.raises(aapo.AapoError, match="Check that it is up"):
        train(server_url=f"http://127.0.0.1:{processes.free_port()}")


def test_an_unexpected_error_while_connecting_is_raised_and_not_waited_on():
    def connect():
        raise ValueError("Unknown scheme for proxy URL")

    with closing(ServerPool([connect], 5)) as pool, pytest.raises(aapo.AapoError, match="Unknown scheme"):
        pool.wait_for_first_connections()
