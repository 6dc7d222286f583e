"""What every sampler does."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from aapo.errors import AapoError
from aapo.models.skeleton import Weights
from aapo.sampling.stops import StopStrings


@dataclass(frozen=True)
class ServerConfig:
    server_url: str
    server_model: str | None
    server_timeout: float
    server_retries: int


@dataclass(frozen=True)
class SamplerConfig:
    """Which sampler is wanted, and how much it may take."""

    use_vllm: bool | Literal["auto"]
    vllm_gpu_memory_utilization: float | None
    sampling_batch_size: int | None
    server: ServerConfig | None = None


@dataclass(frozen=True)
class SamplingParams:
    temperature: float  # 0 is greedy
    top_p: float
    top_k: int
    end_ids: tuple[int, ...]
    stops: StopStrings | None = None

    @property
    def is_untruncated(self) -> bool:
        return self.temperature > 0 and self.top_p == 1 and not self.top_k

    def ends(self, ids: Sequence[int]) -> bool:
        """Whether the last token ends a completion that no earlier one did."""
        return ids[-1] in self.end_ids or (self.stops is not None and self.stops.end(ids))

    def length_at_end(self, ids: Sequence[int]) -> int | None:
        seen: list[int] = []
        for token in ids:
            seen.append(token)
            if self.ends(seen):
                return len(seen)
        return None


class Dialogue(Protocol):
    """The other side of a completion that has several turns."""

    def hear(self, turn: Sequence[int], is_whole: bool) -> Future[Any] | None:
        """Takes the tokens of a turn. If they call for a reply, gives the work on it; else the completion is over."""

    def reply(self, room: int) -> list[int]:
        """Once that work is done, the tokens to put in: fewer than `room`, or else none."""


@dataclass(frozen=True)
class SamplingRequest:
    """One completion is drawn for each seed, whatever else is in the batch."""

    prompt: Sequence[int]
    seeds: Sequence[int]
    max_tokens: int  # of all turns and replies together
    dialogues: Sequence[Dialogue] = ()  # one for each seed


@dataclass(frozen=True)
class Completion:
    ids: list[int]  # with the end token, if there was one
    logprobs: list[float]  # of the sampled ones, at the temperature, before top-p and top-k; empty if unknown
    finished: bool
    mask: list[int] | None = None  # in a dialogue: 1 for each token that was sampled, and 0 for those of replies

    @property
    def length(self) -> int:
        """The tokens that were sampled."""
        return len(self.ids) if self.mask is None else sum(self.mask)


class Sampler(Protocol):
    def load(self, weights: Weights) -> None:
        """Sample from these weights until `release`."""

    def stream(
        self, requests: Sequence[SamplingRequest], options: SamplingParams
    ) -> Iterator[tuple[int, list[Completion]]]:
        """Each request's index and completions, as it finishes."""

    def release(self) -> None:
        """Give back what memory can be given."""

    def close(self) -> None: ...


def sample(sampler: Sampler, requests: Sequence[SamplingRequest], options: SamplingParams) -> list[list[Completion]]:
    done = dict(sampler.stream(requests, options))
    return [done[index] for index in range(len(requests))]


def in_groups(
    requests: Sequence[SamplingRequest], results: Iterable[tuple[int, int, Completion]]
) -> Iterator[tuple[int, list[Completion]]]:
    """Gather (request index, seed, completion), in any order, into whole requests."""
    done: dict[int, dict[int, Completion]] = defaultdict(dict)
    for index, seed, completion in results:
        if any(map(math.isnan, completion.logprobs)):
            raise AapoError(
                "The model's output is not finite. Check its weights, or lower learning_rate. "
                "If dtype is float16, the model may need the range of bfloat16 or float32."
            )
        done[index][seed] = completion
        if len(done[index]) == len(requests[index].seeds):
            by_seed = done.pop(index)
            yield index, [by_seed[seed] for seed in requests[index].seeds]
