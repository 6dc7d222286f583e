"""One rollout's conversation with its tools."""

import copy
import inspect
import threading
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

from aapo.data.messages import Messages, content_text
from aapo.tools.arguments import InvalidCallError, ToolServerLostError, validate_arguments
from aapo.tools.call_format import ToolCallFormat
from aapo.tools.calls import ToolCall
from aapo.tools.environments import EnvironmentInstance
from aapo.tools.timed_out_calls import TimedOutCall
from aapo.tools.toolbox import Toolbox
from aapo.tools.worker import ToolWorker
from aapo.user_code.event_loop import TimedCall
from aapo.user_code.randomness import calling_user_code


@dataclass(frozen=True)
class ToolReply:
    """The result or the error of one call."""

    name: str
    text: str  # The model reads this.
    for_rewards: str | list[Any]  # This is the same text, except that a list stays a list, as in TRL.


class Episode:
    """Runs the tool calls of one rollout, and keeps its transcript.

    After each turn, the sampler passes the turn's tokens in, waits for the future that it gets back, and then asks for
    the tokens of the replies. Only the calls leave the sampler's thread: parsing and tokenising stay on it.
    """

    def __init__(
        self,
        toolbox: Toolbox,
        call_format: ToolCallFormat,
        instance: EnvironmentInstance | None,
        prompt: Messages,
        prompt_ids: list[int],
    ) -> None:
        self.call_format = call_format
        self.instance = instance
        self.prompt = prompt
        self.prompt_ids = prompt_ids
        self._config = toolbox.config
        self._untimed_tools = toolbox.untimed_tools
        self._functions = toolbox.functions | (instance.tools if instance else {})

        self.messages: Messages = []  # Each reply here is the text that the model read.
        self.messages_for_rewards: Messages = []  # A reply that was a list is still one here.
        self.turns = 0
        self.calls = 0
        self.failures: list[tuple[str, BaseException]] = []  # Each is a tool's name and its error.
        self.timed_out_calls: list[TimedOutCall] = []
        self.is_cut_off_by_reply = False
        self.last_turn: Sequence[int] = ()
        self.answer = ""  # This is the last turn without its reasoning and its calls.

        self._prefix_ids = prompt_ids  # The next turn follows these: the prompt, or the latest replies.
        self._pending_replies: Future[list[ToolReply]] = Future()
        self._worker = instance.worker if instance else None

    @property
    def environment(self) -> Any:
        """The user's environment object, or None if the job has none."""
        return self.instance.environment if self.instance else None

    def submit_turn(self, turn_ids: Sequence[int], has_ended: bool) -> Future[Any] | None:
        """Record the model's turn and start its calls. Return a future for them, or None if the episode is over.

        It is over if the turn has no calls, was cut off (`has_ended` is false), or exceeds
        `max_tool_calling_iterations`.
        """
        turn = self.call_format.parse_turn(turn_ids, self._prefix_ids, has_ended)
        message = turn.as_message()
        self.messages.append(message)
        self.messages_for_rewards.append(message)
        self.turns += 1
        self.last_turn = turn_ids
        self.answer = turn.answer
        max_turns = self._config.max_tool_calling_iterations
        if not (turn.calls and has_ended) or (max_turns is not None and self.turns > max_turns):
            return None
        self.calls += len(turn.calls)
        # This second worker only waits for the calls, so that it can time them out while the sampler goes on.
        is_concurrent = self._config.concurrent_tools
        with nullcontext() if is_concurrent else calling_user_code():
            self._pending_replies = ToolWorker(is_concurrent).submit(partial(self._run_calls, turn.calls))
        return self._pending_replies

    def get_reply_ids(self, room: int) -> list[int]:
        """Wait for the replies to the last turn's calls, add them to the transcript, and return their tokens.

        If they need `room` tokens or more, add nothing, set `is_cut_off_by_reply` and return []. Raise
        ToolServerLostError if a call found that its server has gone.
        """
        replies = self._pending_replies.result()
        for _, error in self.failures:
            if isinstance(error, ToolServerLostError):
                raise error
        messages = [{"role": "tool", "name": reply.name, "content": reply.text} for reply in replies]
        ids = []
        if self.call_format.replies_may_fit(messages, room):
            ids = self.call_format.encode_replies(messages, self.last_turn[-1])
        if not 0 < len(ids) < room:
            self.is_cut_off_by_reply = True
            return []
        self.messages += messages
        self.messages_for_rewards += [
            {"role": "tool", "name": reply.name, "content": reply.for_rewards} for reply in replies
        ]
        self._prefix_ids = ids
        return ids

    def _run_calls(self, calls: Sequence[ToolCall]) -> list[ToolReply]:
        """Run a turn's calls and return their replies. As in TRL, sync calls run in order, and async ones together."""
        started = [self._start_call(call) for call in calls]
        return [
            self._finish_async_call(call.name, state) if isinstance(state, TimedCall) else state
            for call, state in zip(calls, started, strict=True)
        ]

    def _start_call(self, call: ToolCall) -> ToolReply | TimedCall:
        """Run a synchronous call until it ends or times out, and return its reply.

        An async call is only started, and is returned as a `TimedCall` while it runs. A synchronous call can time out
        only with `concurrent_tools`.
        """
        if self._worker is None:
            self._worker = ToolWorker(self._config.concurrent_tools)
        timeout = None if call.name in self._untimed_tools else self._config.tool_timeout
        future = self._worker.submit(partial(_call_tool, call, self._functions.get(call.name)))
        if wait([future], timeout).not_done:
            stuck_threads = [self._worker.thread] if self._worker.thread else []
            self._replace_worker()
            return self._record_timeout(call.name, stuck_threads)
        if not future.exception() and inspect.isawaitable(future.result()):
            return TimedCall(future.result(), self._config.tool_timeout)
        return self._reply_from_future(call.name, future)

    def _finish_async_call(self, name: str, call: TimedCall) -> ToolReply:
        """Wait until an async call ends or times out, and return its reply."""
        if call.wait():
            return self._reply_from_future(name, call.future)
        return self._record_timeout(name, call.threads)

    def _reply_from_future(self, name: str, future: Future[Any]) -> ToolReply:
        """Return the reply for a call that has ended, with either its result or its error."""
        try:
            result = future.result()
            text = _result_text(result)
            return ToolReply(name, text, [_snapshot(item) for item in result] if isinstance(result, list) else text)
        except (Exception, CancelledError) as error:
            return self._record_failure(name, error)

    def _record_timeout(self, name: str, threads: Collection[threading.Thread]) -> ToolReply:
        """Note that a call timed out and may still run on these threads, and return the reply that says so."""
        self.timed_out_calls.append((name, threads))
        if self.instance:
            self.instance.has_timed_out = True
        return self._record_failure(name, TimeoutError(f"The call timed out after {self._config.tool_timeout:g} s."))

    def _record_failure(self, name: str, error: BaseException) -> ToolReply:
        """Note that a call failed, and return the reply that shows the error to the model."""
        message = _error_message(error)
        if not message:
            message = type(error).__name__
            error = RuntimeError(message)
        self.failures.append((name, error))
        text = str({"error": message})
        return ToolReply(name, text, text)

    def _replace_worker(self) -> None:
        """Give later calls a new worker, since the present one is stuck in a call."""
        self._worker = ToolWorker(self._config.concurrent_tools)
        if self.instance:
            self.instance.worker = self._worker


def _call_tool(call: ToolCall, function: Callable[..., Any] | None) -> object:
    """Call the tool with validated arguments. Raise InvalidCallError if the call is malformed or names no tool."""
    if call.error or function is None:
        raise InvalidCallError(call.error or f"Tool {call.name} not found.")
    return function(**validate_arguments(function, call.arguments))


def _snapshot(item: object) -> object:
    """Return a deep copy of the item, or its text if it cannot be copied.

    A tool may later change what it has returned, and each reward function gets a deep copy of its own.
    """
    try:
        return copy.deepcopy(item)
    except Exception:
        return str(item)


def _error_message(error: BaseException) -> str:
    """Return `str(error)`, or "" if even that raises."""
    try:
        return str(error)
    except Exception:
        return ""


def _result_text(result: object) -> str:
    """Return a tool's result as the model reads it: text blocks are joined, and all else goes through `str`."""
    blocks = result if isinstance(result, list) else []
    if blocks and all(isinstance(block, dict) and block.get("type") == "text" for block in blocks):
        return content_text(blocks)
    return str(result)
