"""The processes of a run, and how they work and fail together. One process alone runs the same code."""

import atexit
import faulthandler
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor

from aapo.distributed.stopping import StopRequests, StopSignal
from aapo.errors import AapoError, summarise_error
from aapo.utils.compute_lock import while_waiting
from aapo.utils.failures import NETWORK_ADVICE, RankLostError, explain_machine_failures

Item = TypeVar("Item")
Result = TypeVar("Result")

_BUCKET_ELEMENTS = 1 << 25
_TEARDOWN_TIMEOUT_SECONDS = 15


def world_size() -> int:
    """Return the number of ranks on all hosts together."""
    return int(os.environ.get("WORLD_SIZE", "1"))


def local_rank() -> int:
    """Return this process's index among the ranks of its host."""
    return int(os.environ.get("LOCAL_RANK", os.environ.get("RANK", "0")))


def local_world_size() -> int:
    """Return the number of ranks on this host."""
    return int(os.environ.get("LOCAL_WORLD_SIZE", world_size()))


@dataclass
class Ranks:
    """This process's view of all the ranks. `Ranks()` is a single process, which has nothing to send.

    The methods that take `work` are collective, so every rank must make the same calls in the same order. They differ
    in where the work runs and who gets its result. In all of them, an error on one rank is raised on every rank, so
    that none is left waiting for a rank that has failed.
    """

    rank: int = 0
    size: int = 1
    stop_requests: StopRequests = field(default_factory=StopRequests)
    is_connected: bool = True  # This turns false if a barrier times out, after which no collective call can be made.
    teardown: ExitStack = field(default_factory=ExitStack)  # This clean-up runs last, and may wait for all ranks.
    group: Any = None  # Objects are sent in this process group, or in the default one.
    first_does_all: bool = False  # If set, rank 0 gets all the work that would be split among the ranks.
    _last_shared_error: BaseException | None = None

    @property
    def is_first(self) -> bool:
        """Whether this is rank 0, which writes the logs and the exported model."""
        return self.rank == 0

    def for_another_thread(self) -> "Ranks":
        """Return a `Ranks` with a new process group, in which another thread can gather objects by itself.

        All ranks must call this together. `barrier` and `all_reduce_sum_` still use the default process group.
        """
        timeout = timedelta(days=7)  # The trainer's own wait for the rollouts has ddp_timeout.
        return Ranks(
            self.rank, self.size, group=dist.new_group(backend="gloo", timeout=timeout) if self.size > 1 else None
        )

    def run_and_gather(self, work: Callable[[], Result], *, stoppable: bool = False) -> list[Result]:
        """Run `work` on every rank, and give every rank the list of all results, in the order of the ranks.

        With `stoppable`, a stop signal interrupts the work, which must then change no weights and wait for no rank.
        """
        own_result: Result | None = None
        own_error: BaseException | None = None
        try:
            with self.stop_requests.safe_to_stop() if stoppable else nullcontext(), explain_machine_failures():
                own_result = work()
        except RankLostError:
            raise
        except BaseException as error:
            own_error = error
        outcomes: list[Any] = [(own_result, own_error)] * self.size
        if self.size > 1:
            with while_waiting(is_cancellable=False):  # Every rank must see the same outcomes.
                dist.all_gather_object(outcomes, (own_result, self._make_picklable(own_error)), self.group)
        if errors := [error for _, error in outcomes if error is not None]:
            raised: Any = errors[0] if own_error is None else own_error
            # Each host's first rank prints it, so each log has it once.
            raised.is_printed_by_another_rank = local_rank() > 0
            self._last_shared_error = raised
            raise raised
        return [result for result, _ in outcomes]

    def run_on_first(self, work: Callable[[], Result]) -> Result:
        """Run `work` on rank 0 alone, and give every rank its result."""
        return cast(Result, self.run_and_gather(lambda: work() if self.is_first else None)[0])

    def run_on_each(self, work: Callable[[], Result], *, in_turn: bool = False) -> Result:
        """Run `work` on every rank, and give each rank only its own result, which therefore need not be picklable.

        With `in_turn`, only one rank of each host works at a time.
        """
        own_results: list[Result] = []

        def work_and_keep_result() -> None:
            own_results.append(work())

        turns = self.run_and_gather(lambda: local_rank() if in_turn else 0)
        for turn in sorted(set(turns)):
            self.run_and_gather(work_and_keep_result if turn == turns[self.rank] else lambda: None)
        return own_results[0]

    def own_share(self, items: Sequence[Item]) -> Sequence[Item]:
        """Return every `size`-th item, from this rank's index on. With `first_does_all`, rank 0 gets them all."""
        if self.first_does_all:
            return items if self.is_first else []
        return items[self.rank :: self.size]

    def split_and_gather(
        self, work: Callable[[Sequence[Item]], Sequence[Result]], items: Sequence[Item]
    ) -> list[Result]:
        """Run `work` on a share of the items on each rank, and give every rank all results, in the items' order.

        A stop signal interrupts the work.
        """
        shares = self.run_and_gather(lambda: work(self.own_share(items)), stoppable=True)
        if self.first_does_all:
            return list(shares[0])
        return [shares[index % self.size][index // self.size] for index in range(len(items))]

    def raise_on_all(self, error: AapoError | None) -> None:
        """Raise an error on every rank if any rank passes one. All ranks must call this together."""

        def raise_own_error() -> None:
            if error:
                raise error

        self.run_and_gather(raise_own_error)

    def is_raised_on_all(self, error: BaseException) -> bool:
        """Return whether this error is taken to be raised on every rank, so that they can still make collective calls.

        No rank is asked. It is true of the error that they last shared, of a `StopSignal`, of any `AapoError` but a
        `RankLostError`, and of every error if there is only one rank.
        """
        if self.size == 1 or error is self._last_shared_error:
            return True
        return isinstance(error, AapoError | StopSignal) and not isinstance(error, RankLostError)

    def barrier(self, timeout_seconds: float | None = None) -> bool:
        """Wait until all ranks have called this, and return whether they did so in time.

        After a time-out, the ranks can make no more collective calls.
        """
        if self.size > 1:
            handle: Any = dist.all_reduce(torch.zeros(1), async_op=True)
            if not timeout_seconds:
                handle.wait()
            else:
                try:
                    handle.wait(timedelta(seconds=timeout_seconds))
                except RuntimeError:
                    self.is_connected = False
        return self.is_connected

    def all_reduce_sum_(self, tensors: Sequence[Tensor]) -> None:
        """Replace each tensor, in place, by its sum over all ranks. Small tensors are sent together in buckets."""
        if self.size == 1:
            return
        bucket: list[Tensor] = []
        for count, tensor in enumerate(tensors, 1):
            bucket.append(tensor)
            if count == len(tensors) or sum(one.numel() for one in bucket) >= _BUCKET_ELEMENTS:
                joined = torch.cat([one.flatten() for one in bucket])
                dist.all_reduce(joined)
                for one, total in zip(bucket, joined.split([one.numel() for one in bucket]), strict=True):
                    one.copy_(total.view_as(one))
                bucket = []

    def _make_picklable(self, error: BaseException | None) -> BaseException | None:
        """Return aapo's own errors unchanged, and any other as an `AapoError` that quotes it and can be pickled."""
        if error is None or isinstance(error, AapoError | StopSignal):
            return error
        return AapoError(f"Rank {self.rank} failed with {summarise_error(error)}. Its log has the traceback.")


@contextmanager
def join_ranks(device: torch.device, timeout: int) -> Iterator[Ranks]:
    """Connect to the other ranks, yield this process's `Ranks`, and disconnect after the block.

    torchrun, accelerate or `num_processes` may have started them, and a process that is alone gets `Ranks()`. A process
    group that the caller has already initialised is used as it is, and left open. `timeout` is in seconds.
    """
    owns_process_group = world_size() > 1 and not dist.is_initialized()
    if owns_process_group:
        _init_process_group(device, timeout)
    ranks = Ranks(dist.get_rank(), dist.get_world_size()) if world_size() > 1 else Ranks()
    if owns_process_group:
        ranks.teardown.callback(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
    try:
        yield ranks
    except BaseException:
        if ranks.size > 1:
            atexit.register(_tear_down_with_timeout, ranks.teardown.pop_all())
        raise
    finally:
        ranks.teardown.close()


def _init_process_group(device: torch.device, timeout: int) -> None:
    """Initialise torch's process group, or raise an error that says why the ranks cannot connect."""
    if device.type == "mps":
        raise AapoError("Several processes cannot share MPS. Use one, or set device to cpu.")
    if unset := [name for name in ("RANK", "MASTER_ADDR", "MASTER_PORT") if name not in os.environ]:
        raise AapoError(f"WORLD_SIZE is set, but {unset[0]} is not. Start the ranks with torchrun, or unset it.")
    backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
    try:
        dist.init_process_group(backend, timeout=timedelta(seconds=timeout))
    except (RuntimeError, ValueError) as error:
        is_port_taken = "address already in use" in str(error).lower()
        advice = "Choose another port." if is_port_taken else f"Start all {world_size()} ranks. {NETWORK_ADVICE}"
        address = f"{os.environ['MASTER_ADDR']}:{os.environ['MASTER_PORT']}"
        raise RankLostError(
            f"The ranks could not meet over the network at {address} ({summarise_error(error)}). {advice}"
        ) from error


def _tear_down_with_timeout(teardown: ExitStack) -> None:
    """Run the clean-up of a failed run, and end the process if that takes too long.

    Under NCCL, the clean-up waits for ranks that may never come. So this is called at exit, after the error's message
    is printed.
    """
    sys.stdout.flush()
    sys.stderr.flush()
    with open(os.devnull, "w") as devnull:
        # Unlike a Python thread, this timer needs no lock that the waiting call might hold.
        faulthandler.dump_traceback_later(_TEARDOWN_TIMEOUT_SECONDS, exit=True, file=devnull)
        with suppress(Exception):
            teardown.close()
        faulthandler.cancel_dump_traceback_later()
