"""One running call of the agent function, with its client and its time limit."""

import asyncio
import math
import random
import ssl
import traceback
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import Any, SupportsFloat

import numpy

from aapo.agents.agent import Agent, AgentResult
from aapo.data.rows import Row
from aapo.errors import summarise_error
from aapo.user_code.event_loop import TimedCall
from aapo.user_code.functions import error_location


class AgentCall:
    """One call of the agent on one row. Creating it starts the call on the shared event loop."""

    def __init__(self, agent: Agent, row: Row, seed: int, url: str, key: str) -> None:
        self._agent = agent
        self._awaited: Any = None  # This is the user's coroutine, once it has begun.
        self.timed = TimedCall(self._run(row, seed, _make_client(url, key)), agent.config.agent_timeout)

    def result(self) -> AgentResult:
        """Return how the agent function ended, without waiting for it.

        If it is still running or has blocked the event loop for too long, cancel it and return a timeout error, whose
        traceback shows where it was waiting.
        """
        future = self.timed.future
        if self.timed.has_blocked_loop or not future.done():
            error = f"a timeout after {self.timed.timeout:g} s, not counting the model's time (see agent_timeout)"
            if self.timed.has_blocked_loop:
                error += ", in a blocking call that belongs in asyncio.to_thread"
            stack = "".join(traceback.StackSummary.extract(_suspended_frames(self._awaited)).format())
            future.cancel()
            return AgentResult(
                error=error, traceback=f"Traceback (most recent call last):\n{stack}It ended in {error}."
            )
        self.timed.is_finished = True
        if future.cancelled():
            return _failure(asyncio.CancelledError("the agent's task was cancelled"))
        if raised := future.exception():
            return _failure(raised)
        reward = _as_number(future.result())
        if math.isinf(reward):
            return _failure(ValueError("the reward is infinite"))
        return AgentResult(reward, returned=f"{future.result()!r:.60}" if math.isnan(reward) else "")

    async def _run(self, row: Row, seed: int, client: Any) -> object:
        """Seed Python's and NumPy's global generators, run the agent, close its client, and return its value."""
        async with client:
            # No other task runs before the agent's first await, so all rollouts of a group draw the same game.
            random.seed(seed)
            numpy.random.seed(seed % 2**32)
            self._awaited = self._agent(client, row)
            return await self._awaited


def _make_client(url: str, key: str) -> Any:
    """Return a client that has no proxy, no timeout and no retries."""
    from openai import AsyncOpenAI, DefaultAsyncHttpxClient

    # One pool for all rollouts would take time quadratic in their number to find a free connection.
    connections = DefaultAsyncHttpxClient(verify=_ssl_context(), trust_env=False)
    return AsyncOpenAI(base_url=url, api_key=key, http_client=connections, timeout=None, max_retries=0)


@cache
def _ssl_context() -> ssl.SSLContext:
    """Return the context that all clients share, since making one takes longer than a turn's other overheads."""
    return ssl.create_default_context()


def _as_number(value: object) -> float:
    """Return the value as a float, or NaN if it is not one number."""
    with suppress(TypeError, ValueError, OverflowError):
        if isinstance(value, SupportsFloat):
            return float(value)
    return math.nan


def _failure(error: BaseException) -> AgentResult:
    """Return the result of an agent that raised this error, with a traceback that begins after aapo's own frames."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_globals.get("__name__", "").startswith("aapo."):
        frames = frames.tb_next
    text = "".join(traceback.format_exception(type(error), error, frames)).rstrip()
    return AgentResult(error=summarise_error(error).removesuffix(".") + error_location(error), traceback=text)


def _suspended_frames(coroutine: Any) -> Iterable[tuple[Any, int]]:
    """Yield the frame and the line of a coroutine, and of each that it awaits in turn."""
    while frame := getattr(coroutine, "cr_frame", None):
        yield frame, frame.f_lineno
        coroutine = coroutine.cr_await
