"""The client of the built-in sampler's server, which launching/built_in_server.py implements."""

from aapo.errors import AapoError
from aapo.sampling.remote.weights import PublishedWeights
from aapo.sampling.sequence import Sequence
from aapo.sampling.server import ServerSampler
from aapo.sampling.types import Completion


class BuiltInServer:
    """A `Server` for the built-in sampler in another process.

    Each request names the weights' folder, so the server has no state that could be lost or go stale.
    """

    takes_batches = True

    def __init__(self, client: ServerSampler) -> None:
        self._client = client

    def sample(self, weights: PublishedWeights, seqs: list[Sequence]) -> list[Completion]:
        """Return each sequence's next turn from one request, after writing the weights to their folder if need be.

        All are drawn with the first sequence's parameters, apart from their own seeds, limits and stop strings.
        """
        params = seqs[0].params
        turns = [
            {
                "prompt": seq.token_ids,
                "seed": seq.turn_seed,
                "max_tokens": seq.tokens_left,
                "stop": seq.params.stops.strings if seq.params.stops else (),
            }
            for seq in seqs
        ]
        body = {name: getattr(params, name) for name in ("temperature", "top_p", "top_k", "end_ids")}
        (reply,) = self._client.send(
            "POST", "turns", body | {"weights": str(weights.write_as_trained()), "turns": turns}
        )
        if "failure" in reply:
            raise AapoError(f"The sampler at {self._client.url} failed: {reply['failure']}")
        return [Completion(**turn) for turn in reply["turns"]]

    def close(self) -> None:
        """Close the connection. The server keeps running."""
        self._client.close()
