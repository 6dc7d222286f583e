"""The processes of a run. One process alone is the same code with nothing to send."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from aapo.errors import AapoError
from aapo.failures import explained_failures
from aapo.training.stopping import Stopped, StopRequests

Item = TypeVar("Item")
Result = TypeVar("Result")

_BUCKET_ELEMENTS = 1 << 25


def world_size() -> int:
    return int(os.environ.get("WORLD_SIZE", "1"))


@dataclass
class Ranks:
    rank: int = 0
    size: int = 1
    stops: StopRequests = field(default_factory=StopRequests)

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def gather(self, work: Callable[[], Result], *, stoppable: bool = False) -> list[Result]:
        """Every rank's result. If `work` fails on one rank it fails on all, so none is left waiting."""
        result: Result | None = None
        failure: Any = None
        try:
            with self.stops.safe_to_stop() if stoppable else nullcontext(), explained_failures():
                result = work()
        except (AapoError, Stopped) as error:
            failure = error
        outcomes: list[Any] = [(result, failure)] * self.size
        if self.size > 1:
            dist.all_gather_object(outcomes, (result, failure))
        if failures := [failed for _, failed in outcomes if failed is not None]:
            first = failure or failures[0]
            first._is_on_every_rank = True  # so that only the first rank prints it
            raise first
        return [result for result, _ in outcomes]

    def map(self, work: Callable[[Sequence[Item]], Sequence[Result]], items: Sequence[Item]) -> list[Result]:
        """Each rank works on a share of the items, and all get all the results, in order."""
        shares = self.gather(lambda: work(items[self.rank :: self.size]), stoppable=True)
        return [shares[index % self.size][index // self.size] for index in range(len(items))]

    def on_first(self, work: Callable[[], Result]) -> Result:
        results: list[Any] = self.gather(lambda: work() if self.is_first else None)
        return results[0]

    def sum_(self, tensors: Sequence[Tensor]) -> None:
        if self.size == 1:
            return
        bucket: list[Tensor] = []
        for index, tensor in enumerate(tensors, 1):
            bucket.append(tensor)
            if index == len(tensors) or sum(one.numel() for one in bucket) >= _BUCKET_ELEMENTS:
                joined = torch.cat([one.flatten() for one in bucket])
                dist.all_reduce(joined)
                for one, total in zip(bucket, joined.split([one.numel() for one in bucket]), strict=True):
                    one.copy_(total.view_as(one))
                bucket = []


@contextmanager
def join_ranks(device: torch.device, timeout: int) -> Iterator[Ranks]:
    """Join the processes that torchrun, accelerate or num_processes started."""
    is_ours = world_size() > 1 and not dist.is_initialized()
    if is_ours:
        if device.type == "mps":
            raise AapoError("Several processes cannot share MPS. Use one, or set device to cpu.")
        backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
        dist.init_process_group(backend, timeout=timedelta(seconds=timeout))
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size()) if world_size() > 1 else Ranks()
    finally:
        if is_ours and dist.is_initialized():
            dist.destroy_process_group()
