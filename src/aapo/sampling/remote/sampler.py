"""The trainer's side of its servers: publishing weights to them, and a `Sampler` that draws from one version."""

import math
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from aapo.models.skeleton import NamedWeights
from aapo.sampling.paused import InRounds, SequenceSource
from aapo.sampling.remote.pool import ServerPool
from aapo.sampling.remote.weights import Probe, PublishedWeights
from aapo.sampling.sequence import Sequence
from aapo.sampling.turns import Batch, TurnByTurnSampler, generate_by_turns
from aapo.sampling.types import SequenceOutput
from aapo.sampling.weight_sync import WeightVersion
from aapo.utils.compute_lock import raise_if_cancelled, while_waiting

if TYPE_CHECKING:
    from transformers import PreTrainedModel

_REQUESTS_PER_SERVER = 256


class RemoteSamplers:
    """A run's servers, and the versions of the weights that its batches in flight need."""

    def __init__(
        self, pool: ServerPool, reference_pool: ServerPool | None, folder: Path, batch_size: int | None
    ) -> None:
        self.pool, self.reference_pool = pool, reference_pool or pool
        self.requests_per_server = batch_size or _REQUESTS_PER_SERVER
        self.published: dict[WeightVersion, PublishedWeights] = {}
        self._folder, self._run_id = folder, uuid.uuid4().hex[:8]
        shutil.rmtree(folder, ignore_errors=True)  # A run that was killed has left its weights there.

    def publish(
        self,
        version: WeightVersion,
        tensors: Mapping[str, Tensor],
        probe: Probe,
        model: "PreTrainedModel",
        peft_model: Any,
    ) -> None:
        """Keep the tensors as this version of the weights until `discard`. Nothing is copied, written or sent yet.

        Each server loads the version with its first request for it. `probe` checks that it has done so correctly.
        `model` gives only the weights' names, ties and buffers, and `peft_model` is None unless the tensors are an
        adapter.
        """
        name = f"{version.model}-{version.step}-{self._run_id}"
        weights = PublishedWeights(name, version.step, tensors, probe, self._folder / name, model, peft_model)
        self.published[version] = weights

    def discard(self, version: WeightVersion) -> None:
        """Forget this version of the weights and delete its files. Do nothing if it is not published."""
        if weights := self.published.pop(version, None):
            weights.discard()

    def close(self) -> None:
        """Close the connections to the servers, discard every version, and delete the weights' folder."""
        for pool in {self.pool, self.reference_pool}:
            pool.close()
        for version in list(self.published):
            self.discard(version)
        shutil.rmtree(self._folder, ignore_errors=True)


class PoolSampler(TurnByTurnSampler):
    """A `Sampler` on the servers. It is also a `WeightSync`, whose `send` only chooses a published version."""

    def __init__(self, samplers: RemoteSamplers | None) -> None:
        self.version: WeightVersion | None = None
        self._samplers = samplers  # Only the first rank has them, and only that rank gets requests.

    def send(self, version: WeightVersion, get_weights: Callable[[], Mapping[str, Tensor]]) -> None:
        """Choose the published version for later requests. Nothing is sent, and `get_weights` is not called."""
        self.version = version

    def load(self, weights: NamedWeights) -> None:
        """Always raise NotImplementedError, since weights reach the servers through `RemoteSamplers.publish`."""
        raise NotImplementedError("Weights reach the servers through RemoteSamplers.publish.")

    def release(self) -> None:
        """Forget which version was chosen. The servers keep their weights and their memory."""
        self.version = None

    def close(self) -> None:
        """Do nothing, since `RemoteSamplers` owns the connections."""

    def _generate(self, unsent: list[Sequence], paused: SequenceSource) -> Iterator[SequenceOutput]:
        """Sample on the servers with the chosen version, and yield each sequence's output as it finishes.

        `unsent` are the sequences to start with, and `paused` gives back those that need another turn.
        If the servers hold one version at a time, this waits for the pool's `weights_lock` and holds it throughout.
        """
        samplers, version = self._samplers, self.version
        assert samplers is not None and version is not None
        pool = samplers.reference_pool if version.model == "reference" else samplers.pool
        weights = samplers.published[version]
        sample = partial(pool.sample, weights)
        with ExitStack() as stack:
            with while_waiting(is_cancellable=False):
                takes_batches = pool.wait_for_server().takes_batches
                holds_one_version = pool is samplers.pool and not (takes_batches or weights.is_adapter)
                if holds_one_version:
                    pool.weights_lock.acquire(version.step)
                    stack.callback(pool.weights_lock.release)
            raise_if_cancelled()
            if takes_batches:
                split = partial(_split_evenly, len(pool), {seq: place for place, seq in enumerate(unsent)})
                yield from generate_by_turns(unsent, InRounds(paused), sample, len(pool), split)
            else:
                yield from generate_by_turns(unsent, paused, sample, len(pool) * samplers.requests_per_server)


def _split_evenly(parts: int, places: Mapping[Sequence, int], seqs: Batch) -> list[Batch]:
    """Sort the sequences by their `places`, and cut them into at most `parts` batches, equal in size but for the last.

    The batches thus depend neither on which servers are up, nor on which answered first.
    """
    seqs = sorted(seqs, key=lambda seq: places.get(seq, 0))
    size = math.ceil(len(seqs) / parts) or 1
    return [seqs[start : start + size] for start in range(0, len(seqs), size)]
