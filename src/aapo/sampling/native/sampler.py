"""The built-in sampler, which prepares a copy of the model for inference and runs a scheduler on it."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from aapo.devices.profiles import clear_compiled_shapes, device_profile
from aapo.devices.selection import release_cached_memory
from aapo.kernels.cpu.matmul import check_matmul_kernel
from aapo.kernels.self_test import FastPath, NotApplicable, SelfTestResult, require_close, try_fast_path
from aapo.models.loading.lora_merging import replace_with_merged_layers
from aapo.models.skeleton import ModelSkeleton, NamedWeights, destroy_model
from aapo.sampling.native.budget import cache_budget, count_sequences_that_fit
from aapo.sampling.native.model_runner import ModelRunner
from aapo.sampling.native.paged_kernels import PagedKernels, choose_paged_kernels
from aapo.sampling.native.plain_scheduler import PlainScheduler
from aapo.sampling.native.prepack import can_prepack, prepack
from aapo.sampling.native.scheduler import Scheduler
from aapo.sampling.native.sequence_queue import SequenceQueue
from aapo.sampling.paused import InRounds, PausedSequences, SequenceSource
from aapo.sampling.sequence import make_sequence_groups
from aapo.sampling.types import Completion, SamplingParams, SamplingRequest, SequenceOutput, group_by_request
from aapo.utils.console import notice, pluralise
from aapo.utils.failures import fits_in_memory, is_out_of_memory

if TYPE_CHECKING:
    from transformers import PreTrainedModel


class NativeSampler:
    """A `Sampler` that runs transformers' own model in this process. It has no weights until `load` is called."""

    def __init__(
        self,
        skeleton: ModelSkeleton,
        max_num_seqs: int | None = None,
        cache_bytes: float = math.inf,
        merges_lora: bool = True,
        in_rounds: bool = False,
    ) -> None:
        self.in_rounds = in_rounds  # See `InRounds`.
        self.skeleton = skeleton
        self.max_num_seqs = max_num_seqs  # This is lowered for good if sampling runs out of memory.
        self.cache_bytes = cache_bytes
        self.merges_lora = merges_lora
        self.capabilities, self.device, self.dtype = skeleton.capabilities, skeleton.device, skeleton.dtype
        self.model: PreTrainedModel = None
        self._self_tests: dict[FastPath, list[SelfTestResult]] = {}  # These are kept, so that no test is run twice.
        self._kernels: PagedKernels | None = None

    @property
    def self_tests(self) -> list[SelfTestResult]:
        """The results of the self-tests of the sampler's fast paths, so far as they have been run."""
        return [result for results in self._self_tests.values() for result in results]

    def load(self, weights: NamedWeights) -> None:
        """Build the model from the weights, merge any adapter into it, and switch on the fast paths that work."""
        self.release()
        weights = list(weights)
        self.model = self.skeleton.build(weights)
        if hasattr(self.model, "peft_config") and self.merges_lora and not fits_in_memory(self._merge_lora):
            notice("A merged copy of the adapter does not fit in memory, so sampling leaves it unmerged.")
            self.merges_lora = False
            self.load(weights)
            return
        if not self.capabilities.uses_packing:
            return
        # Prepacking copies the weights, and an adapter is left unmerged only where there is no room for that.
        if not hasattr(self.model, "peft_config") and can_prepack(self.device, self.dtype):
            if "products" not in self._self_tests:
                self._self_tests["products"] = [try_fast_path("products", lambda: check_matmul_kernel(self.dtype))]
            prepack(self.model, use_c_kernel=all(self._self_tests["products"]))
        if self._kernels is None:
            self._kernels = choose_paged_kernels(self.capabilities.layers, self.device, self.dtype)
            self._self_tests["paged-attention"] = self._kernels.self_tests
            self._self_tests["graphs"] = [
                try_fast_path("graphs", self._check_graphs, "Sampling launches each operation by itself")
            ]

    @torch.no_grad()
    def stream(
        self, requests: Sequence[SamplingRequest], params: SamplingParams
    ) -> Iterator[tuple[int, list[Completion]]]:
        """Sample the requests, and yield each one's index and completions, in its seeds' order, as it finishes."""
        if requests:
            yield from group_by_request(requests, self._generate(self._make_queue(requests, params), params))

    @torch.no_grad()
    def serve(self, source: SequenceSource, params: SamplingParams, max_seq_len: int) -> Iterator[SequenceOutput]:
        """Sample turns for the sequences that `source` supplies, and yield each one's output when it has no more.

        `max_seq_len` is the most tokens that any sequence can reach, including its prompt.
        """
        source = InRounds(source) if self.in_rounds else source
        yield from self._generate(SequenceQueue([], source, max_seq_len, self._choose_batch_size(max_seq_len)), params)

    def release(self) -> None:
        """Free the model and any compiled shapes. `load` must be called before sampling again."""
        if self.model is not None:
            destroy_model(self.model)
        self.model = None
        clear_compiled_shapes(self.device)

    def close(self) -> None:
        """Free the model, just as `release` does."""
        self.release()

    def _make_queue(self, requests: Sequence[SamplingRequest], params: SamplingParams) -> SequenceQueue:
        """Return a queue in which a new sequence waits for each seed of each request, with the batch size chosen."""
        groups = make_sequence_groups(requests, params)
        max_seq_len = max(len(request.prompt) + request.max_tokens for request in requests)
        paused = InRounds(PausedSequences()) if self.in_rounds else PausedSequences()
        return SequenceQueue(groups, paused, max_seq_len, self._choose_batch_size(max_seq_len))

    def _generate(self, queue: SequenceQueue, params: SamplingParams) -> Iterator[SequenceOutput]:
        """Sample the queue's sequences, and yield each one's output as it finishes.

        Whenever memory runs out, the batch size is halved, for later calls too. Each sequence has its own seed, so a
        smaller batch changes nothing but rounding.
        """
        while True:
            scheduler: Scheduler | PlainScheduler
            if self.capabilities.uses_packing:
                scheduler = self._make_scheduler(queue, params, use_graphs=all(self._self_tests["graphs"]))
            else:
                scheduler = PlainScheduler(self.model, self.capabilities, self.device, queue, params)
            try:
                yield from scheduler.run()
                return
            except Exception as error:
                if not is_out_of_memory(error) or len(scheduler.running) < 2:
                    raise
            self.max_num_seqs = max(1, min(len(scheduler.running), queue.max_num_seqs) // 2)
            queue.requeue(scheduler.running, self.max_num_seqs)
            del scheduler
            release_cached_memory(self.device)
            notice(
                f"Sampling ran out of memory, and continues with {pluralise(self.max_num_seqs, 'sequence')} at once."
            )

    def _choose_batch_size(self, max_seq_len: int) -> int:
        """Return how many sequences to sample at once, which is `max_num_seqs` if that is set.

        Otherwise it is the device's limit or, without a paged cache, as many as fit at `max_seq_len` tokens each.
        """
        if self.max_num_seqs:
            return self.max_num_seqs
        if self.capabilities.uses_packing:
            return device_profile(self.device).max_num_seqs
        config = self.model.config.get_text_config()
        return count_sequences_that_fit(config, self.device, self.dtype, max_seq_len, self._cache_budget())

    def _cache_budget(self) -> int:
        """Return the bytes that both the device and the run's memory plan allow the cache."""
        return int(min(cache_budget(self.device), self.cache_bytes))

    def _merge_lora(self) -> None:
        """Merge the adapter into the sampler's copy of the weights. If that fails, never try it again."""
        result = try_fast_path(
            "merged-lora", lambda: replace_with_merged_layers(self.model), "Sampling leaves the adapter unmerged"
        )
        self._self_tests["merged-lora"] = [result]
        self.merges_lora = bool(result)

    def _make_scheduler(self, queue: SequenceQueue, params: SamplingParams, use_graphs: bool) -> Scheduler:
        """Return a scheduler for the queue, with a new `ModelRunner`. `use_graphs` allows CUDA or CPU graphs."""
        assert self._kernels is not None
        runner = ModelRunner(self.model, self.capabilities, self.device, self.dtype, self._kernels, params, use_graphs)
        return Scheduler(runner, queue, self._cache_budget())

    @torch.no_grad()
    def _check_graphs(self) -> None:
        """Raise unless sampling gives the same log-probabilities with CUDA or CPU graphs as without.

        Both runs have the same shapes and kernels, so they should draw the same tokens. Raise `NotApplicable` if this
        device or model cannot use graphs.
        """
        assert self._kernels is not None
        if self.device.type == "cpu" and len(self._kernels.layers) < len(self.capabilities.layers):
            raise NotApplicable("it needs the C kernel")
        if self.device.type != "cpu" and not device_profile(self.device).has_cuda_kernels:
            raise NotApplicable("they need CUDA")
        requests = [SamplingRequest([5, 9, 3], [0, 1], 8), SamplingRequest([7], [2, 3], 8)]
        params = SamplingParams(temperature=1.0, top_p=0.99, top_k=0, end_ids=())
        graphed = self._make_scheduler(self._make_queue(requests, params), params, use_graphs=True)
        eager = self._make_scheduler(self._make_queue(requests, params), params, use_graphs=False)

        def sample_logprobs(scheduler: Scheduler) -> Tensor:
            return torch.tensor([output.completion.logprobs for output in scheduler.run()])

        actual, expected = sample_logprobs(graphed), sample_logprobs(eager)
        if graphed.runner.cpu_graph_obstacle:
            raise NotApplicable(graphed.runner.cpu_graph_obstacle)
        require_close(actual, expected, "a replayed step", tolerance=0.01)
