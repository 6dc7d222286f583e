import asyncio
import threading
import time

from aapo.user_code.event_loop import TimedCall, submit_awaitable


def test_a_blocked_call_that_wakes_up_is_cancelled_and_gives_back_its_lock():
    lock, release, went_on = asyncio.Lock(), threading.Event(), []

    async def blocks():
        async with lock:
            release.wait()
            await asyncio.sleep(0)
            went_on.append(True)

    async def takes_the_lock():
        release.set()
        async with lock:
            return "taken"

    assert not TimedCall(blocks(), 0.1).wait()
    assert submit_awaitable(takes_the_lock()).result(20) == "taken" and not went_on


def test_the_time_that_other_calls_hold_the_loop_does_not_count_against_a_timeout():
    async def holds_it():
        time.sleep(0.1)

    assert all(call.wait() for call in [TimedCall(holds_it(), 0.5) for _ in range(8)])
