"""What the pool needs from each kind of server."""

from dataclasses import dataclass
from typing import Literal, Protocol

from aapo.sampling.remote.weights import PublishedWeights
from aapo.sampling.sequence import Sequence
from aapo.sampling.types import Completion


@dataclass(frozen=True)
class ServerAddress:
    url: str
    kind: Literal["vllm", "built-in"] = "vllm"
    key: str = ""  # Only a server that the job started has this.


class Server(Protocol):
    """One connection to a server. After a `ServerUnavailableError`, the pool replaces it with a new one."""

    # The built-in sampler's server gets whole batches, so that rounding does not depend on when requests arrive.
    takes_batches: bool

    def sample(self, weights: PublishedWeights, seqs: list[Sequence]) -> list[Completion]:
        """Return each sequence's next turn, sampled from these weights. Several threads may call this at once."""

    def close(self) -> None: ...
