"""The contract that every sampler keeps, and the types that go in and come out.

A sampler sees only token ids. Its caller hands `stream` some `SamplingRequest`s and one `SamplingParams`, and gets a
`Completion` for each seed of each request. A training step calls `load` with new weights, `stream` once or more, and
then `release`, so that the update can use the memory. `close` is called at the end of the job.

A sampler must see to it that:

- A completion depends on the weights, its prompt, its seed and the parameters, and not on the rest of the batch,
  apart from rounding.
- Nothing but `SamplingParams` shapes the distribution. The model's own generation config is ignored.
- A turn ends with the first token for which `SamplingParams.should_stop` is true, and keeps that token.
- A completion has at most `max_tokens` tokens.
- If the request has `dialogues`, each turn is handed to its `Dialogue`, and any reply is appended before the next turn.

To write a new sampler, implement `Sampler` and add it to `open_sampler` in factory.py. Most of the work is shared:

1. `make_sequences` (sequence.py) gives a `Sequence` for each seed.
2. Generate up to `seq.tokens_left` tokens after `seq.token_ids`, seeded by `seq.turn_seed`, and pass them to
   `seq.append_tokens`, which drops any that follow a stop.
3. When no tokens are left, offer the sequence to `PausedSequences.pause_for_reply` (paused.py). If that declines, yield
   `seq.output`. If not, the sequence comes back from `resume`: yield it if it has no tokens left, or else repeat 2.
4. Pass what you yield through `group_by_request`, and return that from `stream`.

`serve` is steps 2 and 3 alone, with the caller's source in the place of `PausedSequences`. Agents are sampled that way.
A subclass of `TurnByTurnSampler` (turns.py) writes only those two steps. `VllmSampler._generate` is a short example.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

from aapo.errors import AapoError
from aapo.models.skeleton import NamedWeights
from aapo.sampling.stops import StopStrings

if TYPE_CHECKING:
    from aapo.sampling.paused import SequenceSource


@dataclass(frozen=True)
class ServerConfig:
    """The settings for sampling from an OpenAI-compatible server."""

    server_url: str
    server_model: str | None
    server_timeout: float
    server_retries: int


@dataclass(frozen=True)
class SamplerConfig:
    """The settings that choose a sampler, and limit its memory and its batch."""

    use_vllm: bool | Literal["auto"]
    vllm_gpu_memory_utilization: float | None
    sampling_batch_size: int | None
    server: ServerConfig | None = None


@dataclass(frozen=True)
class SamplingParams:
    """How tokens are drawn, and what ends a turn."""

    temperature: float  # At 0, sampling is greedy.
    top_p: float  # At 1, this is off.
    top_k: int  # At 0, this is off.
    end_ids: tuple[int, ...]
    stops: StopStrings | None = None

    @property
    def is_untruncated(self) -> bool:
        """Whether any token can be drawn, because sampling is not greedy and top-p and top-k are off."""
        return self.temperature > 0 and self.top_p == 1 and not self.top_k

    def should_stop(self, ids: Sequence[int]) -> bool:
        """Return whether the last token is an end token or completes a stop string, given that no earlier one did."""
        return ids[-1] in self.end_ids or (self.stops is not None and self.stops.is_completed_by(ids))

    def length_at_first_stop(self, ids: Sequence[int]) -> int | None:
        """Return the number of tokens up to and including the first that ends the turn, or None if none does."""
        prefix: list[int] = []
        for token in ids:
            prefix.append(token)
            if self.should_stop(prefix):
                return len(prefix)
        return None


class Dialogue(Protocol):
    """Replies to the model between the turns of a completion. `tools.episode.Episode` implements it."""

    def submit_turn(self, turn_ids: Sequence[int], has_ended: bool) -> Future[Any] | None:
        """Take a turn's tokens, and start preparing the reply. Return None if there is none, which ends the completion.

        `has_ended` is false if the turn was cut off by the token limit.
        """

    def get_reply_ids(self, room: int) -> list[int]:
        """Return the reply's tokens once its future is done, or [] if they need `room` tokens or more."""


@dataclass(frozen=True)
class SamplingRequest:
    """A prompt that is to be completed once for each seed."""

    prompt: Sequence[int]
    seeds: Sequence[int]  # These must all differ.
    max_tokens: int  # This limits all of a completion's turns and replies together.
    dialogues: Sequence[Dialogue] = ()  # With tools, there is one for each seed.


@dataclass(frozen=True)
class Completion:
    """All the tokens that follow a prompt."""

    ids: list[int]  # These include the end token, if there was one.
    # There is one for each sampled token, or none if they are unknown. They are taken at the temperature. The built-in
    # sampler takes them before top-p and top-k, as the trainer does, but vLLM can only take them afterwards.
    logprobs: list[float]
    finished: bool  # It ended at an end token or a stop string, and was not cut off.
    mask: list[int] | None = None  # In a dialogue, this is 1 for each sampled token and 0 for each token of a reply.

    @property
    def length(self) -> int:
        """The number of sampled tokens. Replies do not count."""
        return len(self.ids) if self.mask is None else sum(self.mask)


class SequenceOutput(NamedTuple):
    """A completion, with the request and the seed that it belongs to."""

    request_index: int
    seed: int
    completion: Completion


class Sampler(Protocol):
    """Generates completions. It is called from one thread, and runs one `stream` or `serve` at a time."""

    def load(self, weights: NamedWeights) -> None:
        """Sample from these weights until `release` or the next `load`, and forget all that the old ones computed.

        They have the names of the trainer's parameters, and must not be changed. `ModelSkeleton.build` makes a model of
        them. A sampler that cannot take weights raises `AapoError`.
        """

    def stream(
        self, requests: Sequence[SamplingRequest], params: SamplingParams
    ) -> Iterator[tuple[int, list[Completion]]]:
        """Yield each request's index and completions as it finishes. The completions are in the order of the seeds."""

    def serve(self, source: "SequenceSource", params: SamplingParams, max_seq_len: int) -> Iterator[SequenceOutput]:
        """Sample a turn for each sequence that `source` supplies, hand it back, and go on until the source is empty.

        A sequence's output is yielded when the source has no more turns for it. `max_seq_len` is the most tokens that
        any sequence can reach, including its prompt.
        """

    def release(self) -> None:
        """Free as much memory as possible. `load` is called before the next `stream`."""

    def close(self) -> None:
        """Shut the sampler down for good."""


def sample(sampler: Sampler, requests: Sequence[SamplingRequest], params: SamplingParams) -> list[list[Completion]]:
    """Sample all the requests, and return a list of completions for each, in the order of the requests."""
    by_index = dict(sampler.stream(requests, params))
    return [by_index[index] for index in range(len(requests))]


def group_by_request(
    requests: Sequence[SamplingRequest], outputs: Iterable[SequenceOutput]
) -> Iterator[tuple[int, list[Completion]]]:
    """Collect outputs that come in any order, and yield each request's index and completions once it has them all.

    The completions are in the order of the seeds. Raise if any log-probability is NaN.
    """
    collected: dict[int, dict[int, Completion]] = defaultdict(dict)
    for index, seed, completion in outputs:
        require_finite(completion.logprobs)
        collected[index][seed] = completion
        if len(collected[index]) == len(requests[index].seeds):
            by_seed = collected.pop(index)
            yield index, [by_seed[seed] for seed in requests[index].seeds]


def require_finite(logprobs: Iterable[float]) -> None:
    """Raise if a sampled token's log-probability is NaN, which means that the model's output was not finite."""
    if any(map(math.isnan, logprobs)):
        raise AapoError(
            "The model's output is not finite. Check its weights, or lower learning_rate. "
            "If dtype is float16, the model may need the range of bfloat16 or float32."
        )
