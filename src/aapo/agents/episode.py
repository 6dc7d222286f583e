"""One rollout of an agent: the sequences of tokens that its requests make, and its transcript."""

from collections import Counter
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import Any

from aapo.agents.chat_api import ChatRequest, Choice, RequestError
from aapo.agents.chat_format import ChatFormat
from aapo.data.messages import Messages, ToolSchema
from aapo.sampling.sequence import Sequence
from aapo.sampling.stops import StopStrings
from aapo.sampling.types import Completion, SamplingParams, SamplingRequest, require_finite
from aapo.utils.console import warn_once
from aapo.utils.storage import derive_seed

# This maps a digest of a turn's context, seed and limits to the tokens that the reference sampled for it.
TurnCache = dict[int, list[int]]

_MAX_EMPTY_ANSWERS = 100


@dataclass(frozen=True)
class EpisodeConfig:
    params: SamplingParams
    max_completion_length: int  # This limits the sampled tokens of all turns together.
    max_model_len: int  # This limits each sequence.


@dataclass(frozen=True)
class _Turn:
    """A turn of the model that has begun and whose request is not answered yet."""

    request: ChatRequest
    answer: Future[Choice]
    prefix_ids: list[int]  # The turn follows these: the prompt, or the messages since the last turn.
    cache_key: int
    is_limited_by_job: bool  # If the turn is cut off, it is by the job's limits and not by the request's max_tokens.


@dataclass(eq=False)
class Branch:
    """One line of conversation, which is one sequence to train on."""

    seq: Sequence
    tools: list[ToolSchema]
    messages: Messages = field(default_factory=list)  # These end with the model's latest answer.
    completion: Completion | None = None  # These are the tokens up to that answer.
    turn: _Turn | None = None

    def is_extended_by(self, request: ChatRequest) -> bool:
        """Return whether the request repeats this conversation, with its answer and its tools, and adds to it.

        Call ids, reasoning and outer whitespace are ignored. It is false while a turn is being sampled, and for a
        request that ends with an assistant message.
        """
        if self.turn or self.tools != request.tools or request.messages[-1]["role"] == "assistant":
            return False
        repeated = request.messages[: len(self.messages)]
        return list(map(_comparison_key, repeated)) == list(map(_comparison_key, self.messages))


class AgentEpisode:
    """Turns an agent's requests into turns of sequences, and finished turns into answers.

    The model's own tokens are never tokenised again. A request that extends a branch only appends its new messages,
    and any other request starts a new branch.
    """

    def __init__(self, chat_format: ChatFormat, config: EpisodeConfig, seed: int, cache: TurnCache | None) -> None:
        self._format, self._config, self._seed, self._cache = chat_format, config, seed, cache
        self.branches: list[Branch] = []
        self._times_asked: Counter[int] = Counter()
        self._num_sampled = self._num_empty_answers = 0
        self._was_cut_off_by_job = self._is_last_turn_cut_off = False

        self.prompt: Messages = []  # These are the messages of the first request.
        self.messages: Messages = []  # These follow the prompt. After the first branch, each has a "sequence" key.
        self.last_turn = self.answer = ""
        self.turns = self.calls = self.malformed_calls = 0

    @property
    def sequences(self) -> list[tuple[list[int], Completion]]:
        """The prompt and the completion of each branch that the model has answered in."""
        finished = not (self._was_cut_off_by_job or self._is_last_turn_cut_off)
        return [
            (list(branch.seq.request.prompt), replace(branch.completion, finished=finished))
            for branch in self.branches
            if branch.completion
        ]

    def begin_turn(self, request: ChatRequest, answer: Future[Choice]) -> Branch | None:
        """Set up the model's next turn for a request, and return its branch. `end_turn` later sets `answer`.

        A turn that is in the cache is filled in at once, and needs no sampling. If the length limits leave no room for
        a token, set `answer` to an empty choice and return None, or raise `RequestError` as `_empty_choice` does.
        """
        branch, new_ids = self._find_branch(request)
        context = [*branch.seq.token_ids, *new_ids] if branch else new_ids
        room = min(self._config.max_completion_length - self._num_sampled, self._config.max_model_len - len(context))
        if room < 1:
            answer.set_result(self._empty_choice(len(context)))
            return None
        reply_ids = new_ids if branch else []
        branch = branch or self._add_branch(request, new_ids)

        # The seed does not depend on the order of requests that are made at once.
        context_seed = derive_seed(self._seed, context)
        seed = derive_seed(context_seed, self._times_asked[context_seed])
        self._times_asked[context_seed] += 1
        max_tokens = min(room, request.max_tokens or room)
        stop = [*request.stop, *(self._config.params.stops.strings if self._config.params.stops else ())]
        branch.seq.begin_turn(reply_ids, max_tokens, seed, StopStrings.from_strings(stop, self._format.codec.decode))
        branch.turn = _Turn(request, answer, new_ids, derive_seed(seed, max_tokens, stop), max_tokens == room)

        if self._cache and (ids := self._cache.get(branch.turn.cache_key)):
            branch.seq.append_turn(Completion(ids, [0.0] * len(ids), branch.seq.params.should_stop(ids)))
        return branch

    def end_turn(self, branch: Branch) -> None:
        """Record the turn that the branch's sequence has finished, and answer its request."""
        seq, turn = branch.seq, branch.turn
        assert turn is not None
        require_finite(seq.logprobs[-len(seq.turn_ids) :])
        parsed = self._format.parse(turn.request, seq.turn_ids, turn.prefix_ids, seq.has_stopped)
        message = self._format.as_message(turn.request, parsed, seq.turn_ids)
        for call in message.get("tool_calls", ()):
            call["id"] = f"call{self.calls:05d}"  # Mistral's templates insist on nine letters or digits.
            self.calls += 1
        self._add_to_transcript(branch, turn.request, message)
        self.last_turn, self.answer = self._format.codec.decode(seq.turn_ids), parsed.answer
        self.turns += 1
        self.malformed_calls += sum(bool(call.error) for call in parsed.calls)
        self._num_sampled += len(seq.turn_ids)
        self._is_last_turn_cut_off = not seq.has_stopped
        self._was_cut_off_by_job |= turn.is_limited_by_job and not seq.has_stopped
        if self._cache is not None:
            self._cache[turn.cache_key] = list(seq.turn_ids)

        branch.turn, branch.messages = None, [*turn.request.messages, message]
        branch.completion = Completion([*seq.completion_ids], [*seq.logprobs], seq.has_stopped, [*seq.completion_mask])
        reason: Any = "length" if not seq.has_stopped else "tool_calls" if "tool_calls" in message else "stop"
        turn.answer.set_result(Choice(message, reason, seq.num_tokens - len(seq.turn_ids), len(seq.turn_ids)))

    def _find_branch(self, request: ChatRequest) -> tuple[Branch | None, list[int]]:
        """Return the longest branch that the request extends and the tokens to add, or None and the whole prompt."""
        extended = [branch for branch in self.branches if branch.is_extended_by(request)]
        if branch := max(extended, key=lambda branch: len(branch.messages), default=None):
            new_ids = self._format.encode_continuation(request, len(branch.messages), branch.seq.token_ids[-1])
            if new_ids is not None:
                return branch, new_ids
        return None, self._format.encode(request)

    def _add_branch(self, request: ChatRequest, prompt_ids: list[int]) -> Branch:
        """Start a new branch with this prompt, and return it. The first one also sets the episode's `prompt`."""
        seq = Sequence(0, SamplingRequest(prompt_ids, [self._seed], 0), 0, self._config.params)
        self.branches.append(Branch(seq, request.tools))
        self.prompt = self.prompt or request.messages
        return self.branches[-1]

    def _empty_choice(self, prompt_tokens: int) -> Choice:
        """Mark the episode as cut off, and return an answer without tokens, so that the agent can still give a reward.

        Raise `RequestError` if this is the episode's first request, or if the agent has had too many empty answers.
        """
        if not self.branches:
            raise RequestError(
                f"The first request has {prompt_tokens:,} tokens, and this job's maximum context length is "
                f"{self._config.max_model_len:,}. Shorten it, or raise max_prompt_length.",
                "context_length_exceeded",
            )
        if prompt_tokens >= self._config.max_model_len:
            warn_once("some of the agent's requests are too long, and get empty answers. Raise max_prompt_length.")
        self._was_cut_off_by_job = True
        self._num_empty_answers += 1
        if self._num_empty_answers > _MAX_EMPTY_ANSWERS:
            raise RequestError(
                "The rollout has no tokens left, and the agent keeps asking. Stop when finish_reason is 'length', "
                "or raise max_completion_length or max_prompt_length."
            )
        return Choice({"role": "assistant", "content": ""}, "length", prompt_tokens, 0)

    def _add_to_transcript(self, branch: Branch, request: ChatRequest, answer: dict[str, Any]) -> None:
        """Add the messages that are new to this branch, and the model's answer to them."""
        number = self.branches.index(branch)
        is_first_request = number == 0 and not branch.messages  # Its messages are stored as the prompt.
        num_known = len(self.prompt if is_first_request else branch.messages)
        new = [*request.messages[num_known:], answer]
        self.messages += [{**message, "sequence": number} for message in new] if number else new


def _comparison_key(message: dict[str, Any]) -> object:
    """Return a message's role, stripped content and tool calls, by which to recognise it when the agent sends it back.

    Call ids and reasoning are left out, because an agent may change or drop them.
    """
    calls = [(call["function"]["name"], call["function"].get("arguments")) for call in message.get("tool_calls", ())]
    return message["role"], message["content"].strip(), calls
