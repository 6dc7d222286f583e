"""The processes of a run. One process alone is the same code with nothing to send."""

import atexit
import faulthandler
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from aapo.distributed.stopping import Stopped, StopRequests
from aapo.errors import AapoError, summarise
from aapo.utils.failures import NETWORK_ADVICE, RankLostError, explained_failures

Item = TypeVar("Item")
Result = TypeVar("Result")

_BUCKET_ELEMENTS = 1 << 25
_PARTING_SECONDS = 15


def world_size() -> int:
    return int(os.environ.get("WORLD_SIZE", "1"))


def local_rank() -> int:
    """This process's place among those of its host."""
    return int(os.environ.get("LOCAL_RANK", os.environ.get("RANK", "0")))


def local_size() -> int:
    return int(os.environ.get("LOCAL_WORLD_SIZE", world_size()))


@dataclass
class Ranks:
    rank: int = 0
    size: int = 1
    stops: StopRequests = field(default_factory=StopRequests)
    is_whole: bool = True  # until some ranks fail to `meet`
    shared_failure: BaseException | None = None  # the latest that `gather` raised on all ranks
    endings: ExitStack = field(default_factory=ExitStack)  # work for when the ranks part, which may wait for them all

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
        except RankLostError:
            raise
        except BaseException as error:
            failure = error
        outcomes: list[Any] = [(result, failure)] * self.size
        if self.size > 1:
            dist.all_gather_object(outcomes, (result, self._for_other_ranks(failure)))
        if failures := [failed for _, failed in outcomes if failed is not None]:
            first = failures[0] if failure is None else failure
            first._is_on_every_rank = local_rank() > 0  # so that each host's log has it once
            self.shared_failure = first
            raise first
        return [result for result, _ in outcomes]

    def _for_other_ranks(self, failure: BaseException | None) -> BaseException | None:
        """Another library's exception may not survive pickling, so it is sent as text."""
        if failure is None or isinstance(failure, AapoError | Stopped):
            return failure
        return AapoError(f"Rank {self.rank} failed with {summarise(failure)}. Its log has the traceback.")

    def are_together_after(self, error: BaseException) -> bool:
        """Whether every rank is handling this error, so that they can still act together."""
        if self.size == 1 or error is self.shared_failure:
            return True
        return isinstance(error, AapoError | Stopped) and not isinstance(error, RankLostError)

    def map(self, work: Callable[[Sequence[Item]], Sequence[Result]], items: Sequence[Item]) -> list[Result]:
        """Each rank works on a share of the items, and all get all the results, in order."""
        shares = self.gather(lambda: work(items[self.rank :: self.size]), stoppable=True)
        return [shares[index % self.size][index // self.size] for index in range(len(items))]

    def on_first(self, work: Callable[[], Result]) -> Result:
        results: list[Any] = self.gather(lambda: work() if self.is_first else None)
        return results[0]

    def each(self, work: Callable[[], Result], *, in_turn: bool = False) -> Result:
        """This rank's own result, which is not sent. With `in_turn`, one rank of each host works at a time."""
        own: list[Result] = []
        turns = self.gather(lambda: local_rank() if in_turn else 0)
        for turn in sorted(set(turns)):
            self.gather(partial(lambda is_due: own.append(work()) if is_due else None, turn == turns[self.rank]))
        return own[0]

    def fail_together(self, error: AapoError | None) -> None:
        """Raises on all ranks if any has an error."""

        def fail() -> None:
            if error:
                raise error

        self.gather(fail)

    def meet(self, seconds: float | None = None) -> bool:
        """Whether all ranks got here in time. If not, they can do nothing more together."""
        if self.size > 1:
            arrival: Any = dist.all_reduce(torch.zeros(1), async_op=True)
            try:
                arrival.wait(*([timedelta(seconds=seconds)] if seconds else []))
            except RuntimeError:
                if not seconds:
                    raise
                self.is_whole = False
        return self.is_whole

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
        _connect(device, timeout)
    ranks = Ranks(dist.get_rank(), dist.get_world_size()) if world_size() > 1 else Ranks()
    if is_ours:
        ranks.endings.callback(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
    try:
        yield ranks
    except BaseException:
        if ranks.size > 1:
            atexit.register(_part_at_exit, ranks.endings.pop_all())
        raise
    finally:
        ranks.endings.close()


def _connect(device: torch.device, timeout: int) -> None:
    if device.type == "mps":
        raise AapoError("Several processes cannot share MPS. Use one, or set device to cpu.")
    if unset := [name for name in ("RANK", "MASTER_ADDR", "MASTER_PORT") if name not in os.environ]:
        raise AapoError(f"WORLD_SIZE is set, but {unset[0]} is not. Start the ranks with torchrun, or unset it.")
    backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
    try:
        dist.init_process_group(backend, timeout=timedelta(seconds=timeout))
    except (RuntimeError, ValueError) as error:
        is_taken = "address already in use" in str(error).lower()
        advice = "Choose another port." if is_taken else f"Start all {world_size()} ranks. {NETWORK_ADVICE}"
        address = f"{os.environ['MASTER_ADDR']}:{os.environ['MASTER_PORT']}"
        raise RankLostError(
            f"The ranks could not meet over the network at {address} ({summarise(error)}). {advice}"
        ) from error


def _part_at_exit(endings: ExitStack) -> None:
    """Under NCCL, parting waits for ranks that may never come. So it follows the error's message, and has a limit."""
    sys.stdout.flush()
    sys.stderr.flush()
    with open(os.devnull, "w") as nowhere:
        # Unlike a thread of Python's, this timer needs no lock that the waiting call might hold.
        faulthandler.dump_traceback_later(_PARTING_SECONDS, exit=True, file=nowhere)
        with suppress(Exception):
            endings.close()
        faulthandler.cancel_dump_traceback_later()
