"""Running many episodes of an agent at once, and feeding their turns to a sampler."""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from queue import Empty, SimpleQueue

from aapo.agents.agent import Agent, AgentResult
from aapo.agents.call import AgentCall
from aapo.agents.chat_api import ChatRequest, Choice, RequestError
from aapo.agents.episode import AgentEpisode, Branch, EpisodeConfig
from aapo.agents.server import ChatServer, serving_chat
from aapo.data.rows import Row
from aapo.errors import AapoError
from aapo.sampling.sequence import Sequence
from aapo.sampling.types import Sampler
from aapo.user_code.event_loop import submit_awaitable
from aapo.user_code.randomness import calling_user_code
from aapo.utils.compute_lock import current_hold, while_waiting
from aapo.utils.console import notice_once

# Quick agents are waited for, so that the same sequences meet in a batch each time and a run repeats exactly.
_WAIT_BUDGET_SECONDS = 1.0
_EXTRA_SECONDS_PER_ANSWER = 0.01
_TIMEOUT_CHECK_SECONDS = 0.05
# A round ends without an agent that takes longer, since it may be waiting for another rollout's answer.
_ROUND_SECONDS = 10.0
_ENDED = "This rollout has ended."


@dataclass(eq=False)
class AgentRollout:
    """One episode that is to be played, and its state while it runs."""

    episode: AgentEpisode
    row: Row
    episode_seed: int
    result: AgentResult | None = None  # This is set when the episode is over.
    call: AgentCall = field(init=False)
    unanswered: list[Future[Choice]] = field(default_factory=list)
    waiting_since: float = 0.0  # While a request is unanswered, this is when the agent began to wait for the model.
    held: list[Sequence] = field(default_factory=list)  # The sampler keeps these in its cache for later turns.


@dataclass(frozen=True)
class _Event:
    """Something that a rollout did on another thread: it made a request, or its agent ended."""

    rollout: AgentRollout
    request: ChatRequest | None = None  # This is None if the agent ended.
    answers: Iterable[Future[Choice]] = ()
    sent_at: float = field(default_factory=time.monotonic)


class AgentRunner:
    """Runs a batch of an agent's episodes at once, and is the `SequenceSource` that gives their turns to a sampler.

    Agents and connections run on other threads, and only send it events. All else happens on the sampler's thread.
    """

    def __init__(self, agent: Agent, config: EpisodeConfig, rollouts: list[AgentRollout]) -> None:
        self._agent, self._config = agent, config
        self._places = {rollout: place for place, rollout in enumerate(rollouts)}
        self._open = dict.fromkeys(rollouts)  # These have not ended yet.
        self._inbox: SimpleQueue[_Event] = SimpleQueue()
        self._sampling: dict[Sequence, tuple[AgentRollout, Branch]] = {}
        self._ready: dict[Sequence, None] = {}  # Each of these has a turn to sample, or a cache to free.
        self._ended: list[AgentRollout] = []
        self._wait_budget = _WAIT_BUDGET_SECONDS + _EXTRA_SECONDS_PER_ANSWER * len(rollouts)
        self._round_seconds = _ROUND_SECONDS
        self._next_timeout_check = 0.0
        self._is_closed = False

    def run(self, get_sampler: Callable[[], Sampler]) -> Iterator[AgentRollout]:
        """Play all episodes, and yield each as it ends. No sampler is asked for if every turn is cached."""
        with serving_chat() as server:
            try:
                runs_ahead = current_hold() is not None
                with calling_user_code():
                    self._start_agents(server)
                    if runs_ahead:  # This waits for each agent's first await, before which it may draw its game.
                        submit_awaitable(asyncio.sleep(0)).result()
                while self._open and not self._ready:
                    self._receive(block=True)
                if self._ready:
                    for _ in get_sampler().serve(self, self._config.params, self._config.max_model_len):
                        yield from self._take_ended()
                yield from self._take_ended()
            finally:
                self._close()

    def __bool__(self) -> bool:
        """Return whether the sampler may still get a sequence."""
        return bool(self._open or self._ready)

    def pause_for_reply(self, seq: Sequence) -> bool:
        """Send the finished turn to the agent, and return True to have the sampler keep the sequence for later turns.

        If the episode is already over, drop the turn and return False.
        """
        rollout, branch = self._sampling.pop(seq)
        if rollout.result:
            return False
        rollout.episode.end_turn(branch)
        rollout.held.append(seq)
        self._drop_answered_and_extend_timeout(rollout)
        return True

    def resume(self, *, block: bool) -> list[Sequence]:
        """Handle the agents' new events, and return the sequences that now have a turn to sample or a cache to free.

        With `block`, wait briefly for an event if no sequence is ready. The result may still be empty.
        """
        self._receive(block=block and not self._ready)
        ready, self._ready = list(self._ready), {}
        return ready

    def resume_all(self) -> list[Sequence]:
        """Wait until each running agent has made a request or ended, and return the ready sequences in rollout order.

        The wait ends after `_ROUND_SECONDS`. Once that has happened, later calls no longer wait for every agent.
        """
        deadline = time.monotonic() + self._round_seconds
        self._receive(block=not self._ready)
        while any(not rollout.unanswered for rollout in self._open):
            if time.monotonic() >= deadline:
                self._round_seconds = 0
                break
            self._receive(block=True)
        places = {seq: self._places[rollout] for seq, (rollout, _) in self._sampling.items()}
        ready, self._ready = sorted(self._ready, key=lambda seq: places.get(seq, -1)), {}
        return ready

    def _start_agents(self, server: ChatServer) -> None:
        """Start each rollout's agent, with its own API key for the server."""
        for rollout in self._open:
            key = server.add_key(partial(self._respond, rollout))
            rollout.call = AgentCall(self._agent, rollout.row, rollout.episode_seed, server.url, key)
            rollout.call.timed.future.add_done_callback(partial(self._send_end, rollout))

    def _send_end(self, rollout: AgentRollout, _: Future[object]) -> None:
        """Queue an event that tells the sampler's thread that this rollout's agent has ended."""
        self._inbox.put(_Event(rollout))

    def _respond(self, rollout: AgentRollout, request: ChatRequest) -> list[Choice]:
        """Pass a request to the sampler's thread, and wait for its choices. This runs on a connection's thread.

        Raise `RequestError` if the request cannot be served, or if the rollout ends first.
        """
        answers: list[Future[Choice]] = [Future() for _ in range(request.num_choices)]
        self._inbox.put(_Event(rollout, request, answers))
        with suppress(CancelledError):
            if not self._is_closed:
                return [answer.result() for answer in answers]
        raise RequestError(_ENDED)

    def _receive(self, *, block: bool) -> None:
        """Begin a turn for each new request, and end the episodes whose agents have ended or are out of time.

        Events are handled in the order of the rollouts. With `block`, wait briefly for one if none has come.
        """
        events = self._collect_events()
        if block and not events and self._open:
            with while_waiting(), suppress(Empty):
                events.append(self._inbox.get(timeout=_TIMEOUT_CHECK_SECONDS))
        for event in sorted(events, key=lambda event: self._places[event.rollout]):
            if event.request:
                if not event.rollout.unanswered:
                    event.rollout.waiting_since = event.sent_at
                for answer in event.answers:
                    self._begin_turn(event.rollout, event.request, answer)
            else:
                self._end(event.rollout)
        if time.monotonic() >= self._next_timeout_check:
            self._next_timeout_check = time.monotonic() + _TIMEOUT_CHECK_SECONDS
            for rollout in [one for one in self._open if not one.unanswered and one.call.timed.seconds_left() <= 0]:
                self._end(rollout)

    def _collect_events(self) -> list[_Event]:
        """Take the events off the queue, after waiting for one from each agent that is not waiting for the model.

        The wait is deducted from `_wait_budget`. Once that is spent, this no longer waits.
        """
        events = []
        at_work = {rollout for rollout in self._open if not rollout.unanswered} if self._wait_budget > 0 else set()
        deadline = time.monotonic() + self._wait_budget
        with while_waiting() if at_work else nullcontext(), suppress(Empty):
            while True:
                events.append(self._inbox.get(block=bool(at_work), timeout=max(0, deadline - time.monotonic())))
                at_work.discard(events[-1].rollout)
        self._wait_budget = deadline - time.monotonic()
        return events

    def _begin_turn(self, rollout: AgentRollout, request: ChatRequest, answer: Future[Choice]) -> None:
        """Queue a sequence for the sampler to answer this request, or settle `answer` at once if no sampling is needed.

        That is so if the turn is cached, the request is refused, there is no room for a token, or the episode is over.
        """
        if rollout.result:
            answer.cancel()
            return
        for name in request.ignored_fields:
            notice_once(f"The agent's requests set {name}, which has no effect here. The job's own settings apply.")
        rollout.unanswered.append(answer)
        branch = None
        try:
            branch = rollout.episode.begin_turn(request, answer)
        except (RequestError, AapoError) as error:
            answer.set_exception(error if isinstance(error, RequestError) else RequestError(str(error)))
        if branch and not branch.completion:  # This starts a new sequence, so the earlier ones may never be extended.
            self._release_held(rollout)
        if branch and branch.seq.tokens_left:
            rollout.held = [seq for seq in rollout.held if seq is not branch.seq]
            self._sampling[branch.seq] = rollout, branch
            self._ready[branch.seq] = None
            return
        if branch:  # The turn was cached.
            rollout.episode.end_turn(branch)
        self._drop_answered_and_extend_timeout(rollout)

    def _drop_answered_and_extend_timeout(self, rollout: AgentRollout) -> None:
        """Remove the answered requests from the rollout, and add a little to `_wait_budget` unless that is spent.

        If no request remains, put off the agent's timeout by the time that it has waited for the model.
        """
        rollout.unanswered = [answer for answer in rollout.unanswered if not answer.done()]
        if not rollout.unanswered:
            rollout.call.timed.postpone(time.monotonic() - rollout.waiting_since)
            rollout.waiting_since = time.monotonic()
        if self._wait_budget > 0:  # Once it is spent, it is never topped up again.
            self._wait_budget += _EXTRA_SECONDS_PER_ANSWER

    def _release_held(self, rollout: AgentRollout) -> None:
        """Give the rollout's paused sequences back to the sampler as finished, so that it frees their KV cache."""
        self._ready |= dict.fromkeys(rollout.held)
        rollout.held = []

    def _end(self, rollout: AgentRollout) -> None:
        """End the episode: set its result, cancel its agent and any open requests, and queue it for `run` to yield."""
        if rollout.result:
            return
        has_tools = any(branch.tools for branch in rollout.episode.branches)
        rollout.result = replace(rollout.call.result(), has_tools=has_tools)
        for answer in rollout.unanswered:
            answer.cancel()
        self._release_held(rollout)
        del self._open[rollout]
        self._ended.append(rollout)

    def _take_ended(self) -> list[AgentRollout]:
        """Return the rollouts that have ended since the last call."""
        ended, self._ended = self._ended, []
        return ended

    def _close(self) -> None:
        """Cancel the agents that an error or a signal has left running, and let no connection wait for ever."""
        self._is_closed = True
        for rollout in [one for one in self._open if hasattr(one, "call")]:
            self._end(rollout)
        with suppress(Empty):
            while True:
                for answer in self._inbox.get_nowait().answers:
                    answer.cancel()
