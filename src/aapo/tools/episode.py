"""One rollout's conversation with its tools."""

import copy
import inspect
import threading
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import CancelledError, Future, wait
from dataclasses import dataclass
from functools import partial
from typing import Any

from aapo.data.messages import Messages, text_of
from aapo.tools.arguments import BadCall, validated
from aapo.tools.call_format import ToolCallFormat
from aapo.tools.calls import Call, Turn
from aapo.tools.environments import Instance
from aapo.tools.runaways import Runaway
from aapo.tools.toolbox import Toolbox
from aapo.tools.worker import ToolWorker
from aapo.user_code.event_loop import TimedCall


@dataclass(frozen=True)
class Reply:
    name: str
    text: str
    for_rewards: str | list[Any]


class Episode:
    """The sampler's `Dialogue`. Only the calls themselves leave its thread."""

    def __init__(
        self,
        toolbox: Toolbox,
        dialect: ToolCallFormat,
        instance: Instance | None,
        prompt: Messages,
        prompt_ids: list[int],
    ) -> None:
        self.toolbox, self.rules, self.dialect, self.instance = toolbox, toolbox.rules, dialect, instance
        self.prompt, self.prompt_ids = prompt, prompt_ids
        self.functions = toolbox.functions | (instance.tools if instance else {})
        self.messages: Messages = []  # each reply is the text that the model read
        self.messages_for_rewards: Messages = []  # as in TRL, a reply that was a list is still one
        self.turns = self.calls = 0
        self.failures: list[tuple[str, BaseException]] = []  # each with the name that was called
        self.runaways: list[Runaway] = []
        self.is_cut_off_by_reply = False
        self.last_turn: Sequence[int] = ()
        self.answer = ""  # the last turn, less its reasoning and calls
        self._before = prompt_ids
        self._work: Future[list[Reply]] = Future()
        self._lane = instance.lane if instance else None

    @property
    def environment(self) -> Any:
        return self.instance.environment if self.instance else None

    def hear(self, turn: Sequence[int], is_whole: bool) -> Future[Any] | None:
        said, limit = self.dialect.read(turn, self._before, is_whole), self.rules.max_tool_calling_iterations
        self.messages.append(_as_message(said))
        self.messages_for_rewards.append(self.messages[-1])
        self.turns, self.last_turn, self.answer = self.turns + 1, turn, said.answer
        if not (said.calls and is_whole) or (limit is not None and self.turns > limit):
            return None
        self.calls += len(said.calls)
        self._work = ToolWorker(self.rules.concurrent_tools).submit(partial(self._answer, said.calls))
        return self._work

    def reply(self, room: int) -> list[int]:
        results = self._work.result()
        replies = [{"role": "tool", "name": one.name, "content": one.text} for one in results]
        ids = self.dialect.write(replies, self.last_turn[-1]) if self.dialect.may_fit(replies, room) else []
        if not 0 < len(ids) < room:
            self.is_cut_off_by_reply = True
            return []
        self.messages += replies
        self.messages_for_rewards += [{"role": "tool", "name": one.name, "content": one.for_rewards} for one in results]
        self._before = ids
        return ids

    def _answer(self, calls: Sequence[Call]) -> list[Reply]:
        """As in TRL, a turn's plain calls run in order, and its async ones together."""
        started = list(map(self._start, calls))
        return [self._finish(call.name, work) for call, work in zip(calls, started, strict=True)]

    def _start(self, call: Call) -> Reply | TimedCall:
        """Run a plain call to its end, or start an async one."""
        lane = self._lane = self._lane or ToolWorker(self.rules.concurrent_tools)
        seconds = None if call.name in self.toolbox.untimed else self.rules.tool_timeout
        work = lane.submit(partial(_make, call, self.functions.get(call.name)))
        if wait([work], seconds).not_done:
            self._give_up_lane()
            return self._timed_out(call.name, [lane.thread] if lane.thread else [])
        if not work.exception() and inspect.isawaitable(work.result()):
            return TimedCall(work.result(), self.rules.tool_timeout)
        return self._returned(call.name, work)

    def _finish(self, name: str, work: Reply | TimedCall) -> Reply:
        if isinstance(work, Reply):
            return work
        return self._returned(name, work.result) if work.wait() else self._timed_out(name, work.threads)

    def _returned(self, name: str, work: Future[Any]) -> Reply:
        try:
            result = work.result()
            text = _as_text(result)
            return Reply(name, text, list(map(_copied, result)) if isinstance(result, list) else text)
        except (Exception, CancelledError) as error:
            return self._failed(name, error)

    def _timed_out(self, name: str, threads: Collection[threading.Thread]) -> Reply:
        self.runaways.append((name, threads))
        if self.instance:
            self.instance.is_spoilt = True
        return self._failed(name, TimeoutError(f"The call timed out after {self.rules.tool_timeout:g} s."))

    def _failed(self, name: str, error: BaseException) -> Reply:
        words = _words_of(error)
        self.failures.append((name, error if words else RuntimeError(type(error).__name__)))
        text = str({"error": words or type(error).__name__})
        return Reply(name, text, text)

    def _give_up_lane(self) -> None:
        self._lane = ToolWorker(self.rules.concurrent_tools)
        if self.instance:
            self.instance.lane = self._lane


def _make(call: Call, function: Callable[..., Any] | None) -> Any:
    if call.fault or function is None:
        raise BadCall(call.fault or f"Tool {call.name} not found.")
    return function(**validated(function, call.arguments))


def _copied(item: Any) -> Any:
    """A tool may change what it has returned, and each reward gets a copy. What cannot be copied becomes its text."""
    try:
        return copy.deepcopy(item)
    except Exception:
        return str(item)


def _words_of(error: BaseException) -> str:
    try:
        return str(error)
    except Exception:
        return ""


def _as_text(result: Any) -> str:
    is_blocks = isinstance(result, list) and all(isinstance(one, dict) and one.get("type") == "text" for one in result)
    return text_of(result) if is_blocks and result else str(result)


def _as_message(turn: Turn) -> dict[str, Any]:
    content = "\n".join(filter(None, [turn.content, *(call.text for call in turn.calls)]))
    calls = [
        {"type": "function", "function": {"name": call.name, "arguments": call.arguments}}
        for call in turn.calls
        if not call.fault
    ]
    others = {"reasoning_content": turn.reasoning, "tool_calls": calls}
    return {"role": "assistant", "content": content, **{name: value for name, value in others.items() if value}}
