"""The built-in sampler: transformers' own model, under our token loop."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch

from aapo.models.blueprint import Blueprint, Weights, discard
from aapo.models.route import route_of
from aapo.models.traits import forget_shapes, traits_of
from aapo.models.trials import Outcome, Unsuited, attempt, require_close
from aapo.sampling.batch import Batch
from aapo.sampling.budget import cache_budget, rows_that_fit
from aapo.sampling.cpu_product import try_panels
from aapo.sampling.decoder import Decoder
from aapo.sampling.paged_kernels import PagedKernels, choose_kernels
from aapo.sampling.plain_batch import PlainBatch
from aapo.sampling.prepack import can_prepack, prepack
from aapo.sampling.protocol import Completion, Options, Request, in_groups


class BuiltinSampler:
    def __init__(self, blueprint: Blueprint, rows: int | None = None) -> None:
        self.blueprint, self.rows = blueprint, rows
        self.device, self.dtype = blueprint.device, blueprint.dtype
        self.model: Any = None
        self.outcomes: list[Outcome] = []
        self._kernels: PagedKernels | None = None
        self._products: list[Outcome] = []
        self._has_graphs = False

    def load(self, weights: Weights) -> None:
        self.release()
        self.model = self.blueprint.build(weights)
        if not route_of(self.model).is_fast:
            return
        # Prepacking copies the weights, which is the very cost that LoRA is chosen to avoid.
        if not hasattr(self.model, "peft_config") and can_prepack(self.device, self.dtype):
            self._products = self._products or [attempt("products", lambda: try_panels(self.dtype))]
            prepack(self.model, has_panels=all(self._products))
        if self._kernels is None:
            self._kernels = choose_kernels(route_of(self.model).layers, self.device, self.dtype)
            graphs = attempt("graphs", self._try_graphs, "Sampling launches each operation by itself")
            self._has_graphs, self.outcomes = bool(graphs), [*self._products, *self._kernels.outcomes, graphs]

    @torch.no_grad()
    def stream(self, requests: Sequence[Request], options: Options) -> Iterator[tuple[int, list[Completion]]]:
        if not requests:
            return
        batch: Batch | PlainBatch
        if route_of(self.model).is_fast:
            batch = self._batch(requests, options, self._has_graphs)
        else:
            longest = max(len(request.prompt) + request.max_tokens for request in requests)
            rows = self.rows or rows_that_fit(self.model.config.get_text_config(), self.device, self.dtype, longest)
            batch = PlainBatch(self.model, self.device, requests, options, rows)
        yield from in_groups(requests, batch.run())

    def release(self) -> None:
        if self.model is not None:
            discard(self.model)
        self.model = None
        forget_shapes(self.device)

    close = release

    def _batch(self, requests: Sequence[Request], options: Options, graphs: bool) -> Batch:
        assert self._kernels is not None
        decoder = Decoder(self.model, self.device, self.dtype, self._kernels, options, graphs)
        return Batch(decoder, requests, self.rows or traits_of(self.device).most_rows, cache_budget(self.device))

    @torch.no_grad()
    def _try_graphs(self) -> None:
        """Both runs have the same shapes and kernels, so they should draw the same tokens."""
        assert self._kernels is not None
        if self.device.type == "cpu" and len(self._kernels.layers) < len(route_of(self.model).layers):
            raise Unsuited("it needs the C kernel")
        if self.device.type != "cpu" and not traits_of(self.device).has_cuda_kernels:
            raise Unsuited("they need CUDA")
        requests, options = [Request([5, 9, 3], [0, 1], 8), Request([7], [2, 3], 8)], Options(1.0, 0.99, 0, ())
        batches = [self._batch(requests, options, graphs) for graphs in (True, False)]
        replayed, launched = (torch.tensor([one.logprobs for *_, one in batch.run()]) for batch in batches)
        if obstacle := batches[0].decoder.tape_obstacle:
            raise Unsuited(obstacle)
        require_close(replayed, launched, "a replayed step", tolerance=0.01)
