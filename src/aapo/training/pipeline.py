"""Supplying the trainer with each step's batch, which under `max_staleness` is collected while earlier steps train.

With a lag of k, batch n is sampled from the weights after step n - 1 - k. So the pipeline keeps a snapshot of each of
the last k + 1 steps' weights, and has up to k + 1 batches in flight. A batch depends only on its snapshot and on its
place in the data. A checkpoint therefore stores the snapshots, and a resumed run collects the same batches again.
"""

import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager

from torch import Tensor

from aapo.devices.contention import end_openmp_threads
from aapo.planning.plan import Plan
from aapo.policy.policy import Policy
from aapo.rollouts.stopwatch import Stopwatch
from aapo.rollouts.types import RolloutBatch
from aapo.rollouts.worker import BatchRequest, RolloutWorker
from aapo.runs.checkpoints import Progress
from aapo.sampling.weight_sync import WeightVersion
from aapo.training.in_flight import BatchInFlight
from aapo.training.samplers import Samplers
from aapo.user_code.randomness import seed_calls_of_thread
from aapo.utils.compute_lock import ComputeLock
from aapo.utils.storage import derive_seed

_SECONDS_TO_STOP = 5  # After a failure, a tool or a judge that does not return is not waited for any longer.


class RolloutPipeline:
    """Supplies the trainer's batches of rollouts. All ranks call its methods together, from the trainer's thread."""

    def __init__(self, plan: Plan, policy: Policy, samplers: Samplers) -> None:
        self.plan, self.policy, self.samplers = plan, policy, samplers
        self.settings, self.ranks, self.lag = plan.settings, policy.ranks, plan.settings.max_staleness
        self.worker = samplers.open_worker(self.ranks)  # This one serves the trainer's own thread.
        self.snapshots: dict[int, dict[str, Tensor]] = {}  # These are the trained weights after each recent step.
        num_threads = self.lag + 1 if self.lag else 0  # Without a lag, the trainer's own thread collects.
        self._workers = [samplers.open_worker(self.ranks.for_another_thread()) for _ in range(num_threads)]
        self._frozen: dict[str, Tensor] = {}
        self._in_flight: deque[BatchInFlight] = deque()
        self._references: dict[int, Future[None]] = {}  # Each is done once the reference of that step exists.
        self._lock = ComputeLock(before_release=end_openmp_threads)
        self._waited_seconds = self._sampler_seconds = 0.0
        self._measured_since: float | None = None

    def next_batch(self, progress: Progress, stopwatch: Stopwatch) -> RolloutBatch:
        """Give the samplers the policy's present weights, and return the scored batch for the step after `progress`.

        Under `max_staleness`, this also starts to collect the following steps' batches on other threads.
        """
        self._measured_since = self._measured_since or time.monotonic()
        step, weights = progress.step + 1, self._publish_weights(progress.step)
        if not self.lag:
            with self._waiting():
                return self.worker.collect(self._request(step, progress, weights), stopwatch)
        for later in range(step + len(self._in_flight), min(step + self.lag, self.plan.steps) + 1):
            self._start(later, progress)
        end_openmp_threads()
        with self._waiting():
            self.ranks.run_and_gather(self._in_flight[0].wait, stoppable=True)
        return self._in_flight.popleft().result(stopwatch)

    @contextmanager
    def using_device(self) -> Iterator[None]:
        """Keep samplers that share the trainer's device from computing during the block."""
        with ExitStack() as stack:

            def acquire() -> None:
                self._lock.acquire(priority=0)
                stack.callback(self._lock.release)

            if self.lag and not self.samplers.is_remote:
                with self._waiting():
                    self.ranks.run_and_gather(acquire, stoppable=True)
            yield

    @contextmanager
    def worker_with_present_weights(self, step: int, seed: int) -> Iterator[RolloutWorker]:
        """Yield a worker that has the policy's present weights, which are those after `step`.

        Under `max_staleness`, the block holds the compute lock, and `seed` seeds the user's code that it calls.
        """
        weights = self._publish_weights(step)
        with ExitStack() as stack:
            if self.lag:
                stack.enter_context(self._lock.collecting(0))
                seed_calls_of_thread(seed)
            self.worker.load_policy(step, weights)
            yield self.worker
            self.worker.weight_sync.release()

    def snapshots_to_save(self, step: int) -> dict[int, dict[str, Tensor]]:
        """Return, by step, the earlier weight snapshots that a checkpoint of this step needs under `max_staleness`."""
        return {earlier: self.snapshots[earlier] for earlier in range(max(0, step - self.lag), step)}

    def metrics(self, step: int) -> dict[str, float]:
        """Return the step's staleness, and the trainer's and the samplers' idle shares of the time since the last call.

        Return {} if the run has neither `max_staleness` nor sampling servers.
        """
        if not (self.lag or self.samplers.is_remote):
            return {}
        remote, now = self.samplers.remote, time.monotonic()
        elapsed = now - (self._measured_since or 0)
        busy_seconds = remote.pool.busy_seconds if remote else self._lock.rollout_seconds
        metrics = {
            "staleness": min(self.lag, step - 1),
            "trainer_idle_share": round(min(1, self._waited_seconds / elapsed), 4),
            "sampler_idle_share": round(max(0, 1 - (busy_seconds - self._sampler_seconds) / elapsed), 4),
        }
        self._measured_since, self._waited_seconds, self._sampler_seconds = now, 0.0, busy_seconds
        return metrics

    def cancel(self) -> None:
        """Tell the threads that collect later batches to stop."""
        self._lock.is_cancelled = True
        for reference in self._references.values():
            reference.cancel()

    def close(self, has_failed: bool) -> None:
        """Cancel the batches in flight, disconnect from any servers, and wait for the threads to end.

        If `has_failed`, a thread that is stuck in a tool or a judge is waited for only a few seconds.
        """
        self.cancel()
        self.samplers.close()
        deadline = time.monotonic() + _SECONDS_TO_STOP
        for batch in self._in_flight:
            batch.thread.join(max(0, deadline - time.monotonic()) if has_failed else None)
        # No thread may be inside torch when the process exits. Any that wakes up later raises at once.
        self._lock.acquire(priority=0)
        self._lock.release()

    def _publish_weights(self, step: int) -> dict[str, Tensor]:
        """Return the policy's live weights, which are those after `step`.

        Under `max_staleness` or with servers, this also takes a snapshot of them, publishes it to any servers, and
        marks the next step's reference model as ready.
        """
        weights = self.policy.weights()
        if self.lag or self.samplers.is_remote:
            self.ranks.run_and_gather(lambda: self._update_snapshots(step, weights))
            self.ranks.run_and_gather(lambda: self._offer_reference(step + 1, weights))
        return weights

    def _update_snapshots(self, step: int, weights: dict[str, Tensor]) -> None:
        """Add this step's snapshot, drop those that no batch needs any more, and publish the rest to any servers."""
        samplers, frozen = self.samplers, self._frozen_among(weights)
        for old in [one for one in self.snapshots if one < step - self.lag]:
            del self.snapshots[old]
            samplers.discard(WeightVersion("policy", old))
        if step not in self.snapshots:
            names = self.policy.masters if samplers.is_used_by_this_rank else ()
            self.snapshots[step] = {name: weights[name].to("cpu", copy=True) for name in names}
        for taken, trained in self.snapshots.items():
            samplers.publish(WeightVersion("policy", taken), trained, weights if taken == step else frozen | trained)
        if not samplers.is_remote:
            self._frozen = self._frozen or frozen

    def _offer_reference(self, step: int, weights: dict[str, Tensor]) -> None:
        """Mark this step's reference model as ready, so that the batches which wait for it can sample from it.

        Servers that sample from the reference first get it in place of the previous one. `weights` are the policy's,
        of which only the frozen ones are used. Do nothing if it is already marked.
        """
        samplers, reference_step = self.samplers, self._reference_step(step)
        is_ready = self._references.setdefault(reference_step, Future())
        if is_ready.done():
            return
        if samplers.remote and self.settings.reference_samples:
            whole = samplers.reference.weights(self._frozen_among(weights))
            previous_reference_step = reference_step - self.settings.reference_update_steps
            samplers.discard(WeightVersion("reference", previous_reference_step))
            samplers.publish(WeightVersion("reference", reference_step), self._trained_among(whole), whole)
        is_ready.set_result(None)

    def _start(self, step: int, progress: Progress) -> None:
        """Begin to collect a step's batch on a thread of its own."""
        request = self._request(step, progress, self._frozen | self.snapshots[max(0, step - 1 - self.lag)])
        batch = BatchInFlight(
            step,
            self.plan,
            self._workers[step % len(self._workers)],
            previous=self._in_flight[-1] if self._in_flight else None,
            reference_ready=self._references.setdefault(request.reference_step, Future()),
        )
        batch.start(request, self._lock, derive_seed(self.settings.seed, "rollouts", step, self.ranks.rank))
        self._in_flight.append(batch)

    def _request(self, step: int, progress: Progress, weights: dict[str, Tensor]) -> BatchRequest:
        """Return the request for a step's batch, as if each step before it took `prompts_per_step` prompts.

        `progress` is the trainer's now, which may be several steps earlier, and `weights` are those to sample from.
        """
        return BatchRequest(
            position=progress.position + (step - 1 - progress.step) * self.settings.prompts_per_step,
            streaks=progress.streaks,
            hints=progress.hints,
            trainer_state=self.plan.trainer_state(step - 1),
            policy_step=max(0, step - 1 - self.lag),
            trained=self._trained_among(weights),
            frozen=self._frozen_among(weights),
            reference_step=self._reference_step(step),
        )

    def _reference_step(self, step: int) -> int:
        """Return the step whose weights are the reference model during `step`, where 0 is the starting model."""
        every = self.settings.reference_update_steps
        return (step - 1) // every * every if every else 0

    def _trained_among(self, weights: dict[str, Tensor]) -> dict[str, Tensor]:
        return {name: weight for name, weight in weights.items() if name in self.policy.masters}

    def _frozen_among(self, weights: dict[str, Tensor]) -> dict[str, Tensor]:
        return {name: weight for name, weight in weights.items() if name not in self.policy.masters}

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        """Count the block as the trainer's idle time."""
        start = time.monotonic()
        yield
        self._waited_seconds += time.monotonic() - start
