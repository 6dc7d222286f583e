"""The built-in sampler: transformers' own model, under our token loop."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from aapo.devices.profiles import clear_compiled_shapes, device_profile
from aapo.devices.selection import release_cached_memory
from aapo.kernels.cpu.matmul import try_panels
from aapo.kernels.self_test import NotApplicable, SelfTestResult, require_close, try_fast_path
from aapo.models.loading.lora import merge_in_copy
from aapo.models.skeleton import ModelSkeleton, Weights, free_weights
from aapo.sampling.native.budget import cache_budget, rows_that_fit
from aapo.sampling.native.model_runner import ModelRunner
from aapo.sampling.native.paged_kernels import PagedKernels, choose_kernels
from aapo.sampling.native.plain_scheduler import PlainScheduler
from aapo.sampling.native.prepack import can_prepack, prepack
from aapo.sampling.native.scheduler import Scheduler
from aapo.sampling.native.sequence_queue import RowQueue
from aapo.sampling.types import Completion, SamplingParams, SamplingRequest, in_groups
from aapo.utils.console import notice, pluralise
from aapo.utils.failures import fits_in_memory, is_out_of_memory


class NativeSampler:
    def __init__(
        self, skeleton: ModelSkeleton, rows: int | None = None, cache_bytes: float = math.inf, merges_lora: bool = True
    ) -> None:
        self.skeleton, self.rows, self.cache_bytes, self.merges_lora = skeleton, rows, cache_bytes, merges_lora
        self.capabilities, self.device, self.dtype = skeleton.capabilities, skeleton.device, skeleton.dtype
        self.model: Any = None
        self._outcomes: dict[str, list[SelfTestResult]] = {}  # of the trials, each of which is made once
        self._kernels: PagedKernels | None = None

    @property
    def outcomes(self) -> list[SelfTestResult]:
        return [outcome for outcomes in self._outcomes.values() for outcome in outcomes]

    def load(self, weights: Weights) -> None:
        self.release()
        self.model = self.skeleton.build(weights := list(weights))
        if hasattr(self.model, "peft_config") and self.merges_lora and not fits_in_memory(self._merge_lora):
            notice("A merged copy of the adapter does not fit in memory, so sampling leaves it unmerged.")
            self.merges_lora = False
            self.load(weights)
            return
        if not self.capabilities.is_fast:
            return
        # Prepacking copies the weights, and an adapter is left unmerged only where there is no room for that.
        if not hasattr(self.model, "peft_config") and can_prepack(self.device, self.dtype):
            if "products" not in self._outcomes:
                self._outcomes["products"] = [try_fast_path("products", lambda: try_panels(self.dtype))]
            prepack(self.model, has_panels=all(self._outcomes["products"]))
        if self._kernels is None:
            self._kernels = choose_kernels(self.capabilities.layers, self.device, self.dtype)
            self._outcomes["kernels"] = self._kernels.outcomes
            self._outcomes["graphs"] = [
                try_fast_path("graphs", self._try_graphs, "Sampling launches each operation by itself")
            ]

    @torch.no_grad()
    def stream(
        self, requests: Sequence[SamplingRequest], options: SamplingParams
    ) -> Iterator[tuple[int, list[Completion]]]:
        if requests:
            yield from in_groups(requests, self._completions(requests, options))

    def _completions(
        self, requests: Sequence[SamplingRequest], options: SamplingParams
    ) -> Iterator[tuple[int, int, Completion]]:
        """After running out of memory, go on with half as many rows. Each has its own seed, so no token changes."""
        queue = RowQueue(requests, options, self._most_rows(requests))
        while True:
            batch: Scheduler | PlainScheduler
            if self.capabilities.is_fast:
                batch = self._batch(queue, options, graphs=all(self._outcomes["graphs"]))
            else:
                batch = PlainScheduler(self.model, self.capabilities, self.device, queue, options)
            try:
                yield from batch.run()
                return
            except Exception as error:
                if not is_out_of_memory(error) or len(batch.live) < 2:
                    raise
            self.rows = max(1, min(len(batch.live), queue.most_rows) // 2)
            queue.take_back(batch.live, self.rows)
            del batch
            release_cached_memory(self.device)
            notice(f"Sampling ran out of memory, and goes on with {pluralise(self.rows, 'row')} at once.")

    def _most_rows(self, requests: Sequence[SamplingRequest]) -> int:
        if self.rows or self.capabilities.is_fast:
            return self.rows or device_profile(self.device).most_rows
        longest = max(len(request.prompt) + request.max_tokens for request in requests)
        return rows_that_fit(
            self.model.config.get_text_config(), self.device, self.dtype, longest, self._cache_budget()
        )

    def _cache_budget(self) -> int:
        return int(min(cache_budget(self.device), self.cache_bytes))

    def _merge_lora(self) -> None:
        outcome = try_fast_path(
            "merged-lora", lambda: merge_in_copy(self.model), "Sampling leaves the adapter unmerged"
        )
        self._outcomes["lora"], self.merges_lora = [outcome], bool(outcome)

    def release(self) -> None:
        if self.model is not None:
            free_weights(self.model)
        self.model = None
        clear_compiled_shapes(self.device)

    close = release

    def _batch(self, queue: RowQueue, options: SamplingParams, graphs: bool) -> Scheduler:
        assert self._kernels is not None
        decoder = ModelRunner(self.model, self.capabilities, self.device, self.dtype, self._kernels, options, graphs)
        return Scheduler(decoder, queue, self._cache_budget())

    @torch.no_grad()
    def _try_graphs(self) -> None:
        """Both runs have the same shapes and kernels, so they should draw the same tokens."""
        assert self._kernels is not None
        if self.device.type == "cpu" and len(self._kernels.layers) < len(self.capabilities.layers):
            raise NotApplicable("it needs the C kernel")
        if self.device.type != "cpu" and not device_profile(self.device).has_cuda_kernels:
            raise NotApplicable("they need CUDA")
        requests, options = (
            [SamplingRequest([5, 9, 3], [0, 1], 8), SamplingRequest([7], [2, 3], 8)],
            SamplingParams(1.0, 0.99, 0, ()),
        )
        batches = [
            self._batch(RowQueue(requests, options, self._most_rows(requests)), options, graphs)
            for graphs in (True, False)
        ]
        replayed, launched = (torch.tensor([one.logprobs for *_, one in batch.run()]) for batch in batches)
        if obstacle := batches[0].decoder.tape_obstacle:
            raise NotApplicable(obstacle)
        require_close(replayed, launched, "a replayed step", tolerance=0.01)
