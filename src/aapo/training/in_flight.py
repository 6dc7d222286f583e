"""A batch that a thread of its own collects while earlier steps train."""

import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

import torch

from aapo.algorithms.hints import HintShares
from aapo.algorithms.skipping import Streaks
from aapo.planning.plan import Plan
from aapo.rollouts.stopwatch import Stopwatch
from aapo.rollouts.types import RolloutBatch
from aapo.rollouts.worker import BatchRequest, RolloutWorker
from aapo.user_code.randomness import seed_calls_of_thread
from aapo.utils.compute_lock import ComputeLock, raise_if_cancelled, while_waiting

Result = TypeVar("Result")


class BatchInFlight:
    """One step's batch of rollouts, and the background thread that samples and scores it.

    Where timing could change a result, the thread waits for the previous step's batch.
    """

    def __init__(
        self,
        step: int,
        plan: Plan,
        worker: RolloutWorker,
        previous: "BatchInFlight | None",
        reference_ready: Future[None],
    ) -> None:
        self._step, self._plan, self._worker, self._reference_ready = step, plan, worker, reference_ready
        self._batch: Future[RolloutBatch] = Future()
        self._stopwatch = Stopwatch()
        self.end: Future[tuple[int, Streaks, HintShares]] = Future()  # The next batch begins with these.
        self.reference_sampled: Future[None] = Future()
        self._previous_end = previous.end if previous else None
        self._earlier_reference = previous.reference_sampled if previous else None

    def start(self, request: BatchRequest, lock: ComputeLock, seed: int) -> None:
        """Start the thread that collects the batch, and return at once. `seed` seeds the user's code on that thread."""
        self.thread = threading.Thread(target=self._run, args=[request, lock, seed], daemon=True, name="aapo-rollouts")
        self.thread.start()

    def wait(self) -> None:
        """Wait for the batch, and raise any error that collecting it met."""
        self._batch.result()

    def result(self, stopwatch: Stopwatch) -> RolloutBatch:
        """Return the batch, and add the time that each of its phases took to `stopwatch`. Call `wait` first."""
        for phase, seconds in self._stopwatch.seconds.items():
            stopwatch.seconds[phase] += seconds
        return self._batch.result()

    def _run(self, request: BatchRequest, lock: ComputeLock, seed: int) -> None:
        """Collect the batch under the lock, and store it or its error. An error also stops any batch waiting on it."""
        try:
            if self._plan.source.device.type == "cuda":  # Each thread has its own current device.
                torch.cuda.set_device(self._plan.source.device)
            seed_calls_of_thread(seed)
            with lock.collecting(self._step):
                batch = self._collect(request)
            self._batch.set_result(batch)
        except BaseException as error:
            self._batch.set_exception(error)
            self.end.cancel()
            self.reference_sampled.cancel()

    def _collect(self, request: BatchRequest) -> RolloutBatch:
        """Sample and score the batch, and set `end` to the data position, streaks and hints for the next one."""
        worker = self._worker
        worker.ranks.run_and_gather(raise_if_cancelled)
        # If prompts can be skipped, replaced or hinted, the previous batch's results decide this batch's prompts.
        if self._previous_end and not worker.collector.config.knows_later_prompts:
            position, streaks, hints = self._wait_for(self._previous_end)
            request = replace(request, position=position, streaks=streaks, hints=hints)
        batch = worker.collect(request, self._stopwatch, self._reference_turn)
        streaks = batch.streaks_after(request.streaks) if self._plan.settings.skip_equal_prompts else request.streaks
        self.end.set_result((request.position + batch.prompts_drawn, streaks, batch.hints_after(request.hints)))
        return batch

    @contextmanager
    def _reference_turn(self) -> Iterator[None]:
        """Wait until this batch may sample from the reference model, and let the next batch do so after the block."""
        self._wait_for(self._reference_ready)
        # Without episodes, an earlier step may be caching this step's reference rollouts along with its own.
        if self._earlier_reference and not self._plan.has_episodes:
            self._wait_for(self._earlier_reference)
        yield
        self.reference_sampled.set_result(None)

    def _wait_for(self, future: Future[Result]) -> Result:
        """Return the future's result, and let other threads compute meanwhile. All ranks must call this together."""

        def wait() -> None:
            if future.done():
                future.result()
                return
            with while_waiting():
                future.result()

        self._worker.ranks.run_and_gather(wait)
        return future.result()
