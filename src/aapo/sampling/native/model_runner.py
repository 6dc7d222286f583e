"""Running the model for the scheduler: prefilling prompts into the cache, and decoding tokens from it.

A tensor's suffix names its axes: S for decode steps, R for a batch's rows, W for the entries of a block table, T for
tokens, and D for the hidden size.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy
import torch
from torch import Tensor

from aapo.devices.profiles import device_profile, round_up_to_bucket
from aapo.kernels.attention.transformers_hook import run_backbone
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.softmax import LogitTransform
from aapo.sampling.draw import draw_tokens, draw_tokens_fused
from aapo.sampling.native.block_manager import NULL_BLOCK
from aapo.sampling.native.cpu_graphs import CpuGraph
from aapo.sampling.native.cuda_graphs import CudaGraphPool
from aapo.sampling.native.kv_cache import DecodeBatch, KVCache, PrefillBatch
from aapo.sampling.native.paged_kernels import PagedKernels
from aapo.sampling.sequence import Sequence, SequenceGroup, append_sampled_tokens, next_uniforms
from aapo.sampling.types import SamplingParams

if TYPE_CHECKING:
    from transformers import PreTrainedModel

MAX_PREFILL_TOKENS = 2048
_MIN_STEPS_FOR_A_GRAPH = 4  # Fewer steps do not repay the recording.
_MAX_CPU_GRAPH_PADDING = 3  # A CPU graph is kept while at most this many of its rows are unused.


class _DecodeBuffers:
    """The inputs and outputs of S decode steps of R rows, at fixed addresses, so that a graph can replay the steps."""

    def __init__(self, batch_size: int, table_width: int, steps: int, device: torch.device) -> None:
        # These three share one tensor, so that they reach the device in one copy.
        self._integers = torch.empty(2 * batch_size + 1, dtype=torch.long, device=device)
        self.input_ids_R, self.positions_R, self.step_index = self._integers.split([batch_size, batch_size, 1])
        self.block_tables_RW = torch.empty(batch_size, table_width, dtype=torch.int32, device=device)
        self.uniforms_SR2 = torch.empty(steps, batch_size, 2, dtype=torch.float32, device=device)
        self.sampled_ids_SR = torch.empty(steps, batch_size, dtype=torch.long, device=device)
        self.logprobs_SR = torch.empty(steps, batch_size, dtype=torch.float32, device=device)
        self.replay_cuda_graph: Callable[[], None] | None = None  # This replays a whole decode step.
        self.cpu_graph: CpuGraph | None = None  # This replays only the forward pass.
        self.num_uses = 1
        self.wants_cpu_graph = False

    def prepare_decode(self, seqs: list[Sequence], steps: int) -> None:
        """Fill in each sequence's last token, and the random numbers of its next `steps` tokens."""
        self.set_inputs([(seq, -1) for seq in seqs])
        self.uniforms_SR2[:steps].copy_(next_uniforms(seqs, len(self.block_tables_RW), steps))

    def set_inputs(self, tokens: list[tuple[Sequence, int]]) -> None:
        """Fill in each row's input token, position and block table, pad the other rows, and reset the step index.

        Each entry of `tokens` is a sequence and a negative index into its completion, so -1 means its last token.
        """
        block_tables = numpy.full(self.block_tables_RW.shape, NULL_BLOCK, dtype=numpy.int32)
        for row, (seq, _) in enumerate(tokens):
            block_tables[row, : len(seq.block_table)] = seq.block_table
        input_ids = [seq.completion_ids[index] for seq, index in tokens]
        positions = [seq.num_tokens + index for seq, index in tokens]
        padding = [0] * (len(block_tables) - len(tokens))
        self._integers.copy_(torch.tensor([*input_ids, *padding, *positions, *padding, 0]))
        self.block_tables_RW.copy_(torch.from_numpy(block_tables))


class ModelRunner:
    """Owns the KV cache and the graphs, runs the model on the sequences it is given, and appends the tokens to them."""

    def __init__(
        self,
        model: "PreTrainedModel",
        capabilities: Capabilities,
        device: torch.device,
        dtype: torch.dtype,
        kernels: PagedKernels,
        params: SamplingParams,
        use_graphs: bool,
    ) -> None:
        self.cache = KVCache(capabilities.layers, kernels.block_size, device, dtype)
        elements_per_token = sum(
            shape.num_kv_heads * (shape.head_dim + shape.value_head_dim) for shape in capabilities.layers.values()
        )
        self.block_bytes = kernels.block_size * elements_per_token * dtype.itemsize
        self.max_decode_steps = device_profile(device).tokens_between_checks
        self.cpu_graph_obstacle: str | None = None  # Once a recording has proved unreplayable, this says why.
        self._model = model
        self._capabilities = capabilities
        self._device = device
        self._kernels = kernels
        self._params = params
        self._logit_rule = capabilities.logit_transform or LogitTransform()
        self._uses_cpu_graphs = use_graphs and device.type == "cpu"
        self._cuda_graphs = CudaGraphPool(device) if use_graphs and device.type != "cpu" else None
        self._pads_to_buckets = bool(self._cuda_graphs) or device_profile(device).compiles_each_shape
        self._buffers_by_shape: dict[tuple[int, int], _DecodeBuffers] = {}

    @property
    def uses_cuda_graphs(self) -> bool:
        return self._cuda_graphs is not None

    def grow_cache(self, num_blocks: int) -> None:
        """Enlarge the cache to `num_blocks`, and discard the graphs, which point into the old one."""
        self._buffers_by_shape.clear()
        if self._cuda_graphs:
            self._cuda_graphs = CudaGraphPool(self._device)  # torch frees a memory pool along with its last graph.
        self.cache.grow(num_blocks)

    def prefill(self, groups: list[SequenceGroup]) -> None:
        """Prefill each group's tokens once, and sample one token for each of its sequences."""
        prompts = [group[0].token_ids for group in groups]
        block_tables = [[seq.block_table for seq in group] for group in groups]
        batch = PrefillBatch(self.cache, prompts, block_tables, self._capabilities.flash_layers)
        hidden_TD = run_backbone(self._model, batch.tokens, batch.positions, batch)
        seqs = [seq for group in groups for seq in group]
        last_indices = [
            span.prompt.stop - 1 for span, group in zip(batch.group_spans, groups, strict=True) for _ in group
        ]
        self._sample_next_token(seqs, hidden_TD, last_indices)

    def extend(self, seqs: list[Sequence]) -> None:
        """Add each sequence's uncached tokens, such as a tool's reply, to the cache, and sample one token for it.

        Each of those tokens takes a row of a decode batch.
        """
        uncached = [(seq, index) for seq in seqs for index in range(-seq.num_uncached_tokens, 0)]
        table_width = self._table_width(seqs)
        hidden = []
        for start in range(0, len(uncached), MAX_PREFILL_TOKENS):
            chunk = uncached[start : start + MAX_PREFILL_TOKENS]
            buffers = _DecodeBuffers(self._padded_size(len(chunk)), table_width, 0, self._device)
            buffers.set_inputs(chunk)
            hidden.append(self._forward(buffers))
        last_indices = [row for row, (_, index) in enumerate(uncached) if index == -1]
        self._sample_next_token(seqs, torch.cat(hidden), last_indices)

    def decode(self, seqs: list[Sequence], steps: int) -> None:
        """Sample `steps` tokens for each sequence and append them, dropping any that follow the end of its turn.

        The device is waited for only after the last step.
        """
        buffers = self._get_cpu_graph_buffers(seqs) if self._uses_cpu_graphs else self._get_buffers(seqs)
        buffers.prepare_decode(seqs, steps)
        for steps_left in range(steps, 0, -1):
            if buffers.replay_cuda_graph:
                buffers.replay_cuda_graph()
            elif self._cuda_graphs and steps_left >= _MIN_STEPS_FOR_A_GRAPH:
                buffers.replay_cuda_graph = self._cuda_graphs.run_and_capture(lambda: self._decode_step(buffers))
            else:
                self._decode_step(buffers)
        append_sampled_tokens(seqs, buffers.sampled_ids_SR[:steps], buffers.logprobs_SR[:steps])

    def _get_buffers(self, seqs: list[Sequence]) -> _DecodeBuffers:
        """Return decode buffers that fit the sequences. With CUDA graphs, buffers of the same shape are reused."""
        shape = self._padded_size(len(seqs)), self._table_width(seqs)
        buffers = self._buffers_by_shape.get(shape) or _DecodeBuffers(*shape, self.max_decode_steps, self._device)
        if self._cuda_graphs:
            self._buffers_by_shape[shape] = buffers
        return buffers

    def _get_cpu_graph_buffers(self, seqs: list[Sequence]) -> _DecodeBuffers:
        """Return the last step's buffers if they still fit, or else new ones in their place.

        Padded rows cost time on a CPU, so only one set of buffers is kept. It gets a graph after a few steps.
        """
        needed_width = self._final_width(seqs)
        for (batch_size, table_width), buffers in self._buffers_by_shape.items():
            max_padding = _MAX_CPU_GRAPH_PADDING if buffers.cpu_graph else 0
            if needed_width <= table_width and 0 <= batch_size - len(seqs) <= max_padding:
                buffers.num_uses += 1
                steps_left = max(seq.tokens_left for seq in seqs)
                buffers.wants_cpu_graph = min(buffers.num_uses, steps_left) >= _MIN_STEPS_FOR_A_GRAPH
                return buffers
        buffers = _DecodeBuffers(len(seqs), needed_width, self.max_decode_steps, self._device)
        self._buffers_by_shape = {(len(seqs), needed_width): buffers}
        return buffers

    def _decode_step(self, buffers: _DecodeBuffers) -> None:
        """Sample one token for each row, and make it the row's next input.

        The shapes are fixed and nothing waits for the device, so this can be captured as a CUDA graph.
        """
        step_index = buffers.step_index
        tokens, logprobs = self._sample(self._forward(buffers), buffers.uniforms_SR2.index_select(0, step_index)[0])
        buffers.sampled_ids_SR.index_copy_(0, step_index, tokens[None])
        buffers.logprobs_SR.index_copy_(0, step_index, logprobs[None])
        buffers.input_ids_R.copy_(tokens)
        buffers.positions_R.add_(1)
        step_index.add_(1)

    def _forward(self, buffers: _DecodeBuffers) -> Tensor:
        """Return the last hidden state of each row's token, replaying or recording a CPU graph if one is due."""
        if buffers.cpu_graph:
            return buffers.cpu_graph.replay()
        batch = DecodeBatch(self.cache, buffers.block_tables_RW, buffers.positions_R, self._kernels.layers)
        forward = partial(run_backbone, self._model, buffers.input_ids_R, buffers.positions_R, batch)
        if self.cpu_graph_obstacle or not buffers.wants_cpu_graph:
            return forward()
        graph = CpuGraph()
        hidden_RD = graph.record(forward)
        if graph.failure_reason:
            self.cpu_graph_obstacle = graph.failure_reason
        else:
            buffers.cpu_graph = graph
        return hidden_RD

    def _sample_next_token(self, seqs: list[Sequence], hidden_TD: Tensor, last_indices: list[int]) -> None:
        """Append one token to each sequence, sampled from the hidden state at its entry of `last_indices`."""
        padded_indices = last_indices + [0] * (self._padded_size(len(seqs)) - len(seqs))
        uniforms_R2 = next_uniforms(seqs, len(padded_indices), 1)[0].to(self._device)
        hidden_RD = hidden_TD.index_select(0, torch.tensor(padded_indices).to(self._device))
        tokens, logprobs = self._sample(hidden_RD, uniforms_R2)
        append_sampled_tokens(seqs, tokens[None], logprobs[None])

    def _sample(self, hidden_RD: Tensor, uniforms_R2: Tensor) -> tuple[Tensor, Tensor]:
        """Apply the LM head, and return a token for each row and its log-probability."""
        params = self._params
        raw_logits = self._model.get_output_embeddings()(hidden_RD)
        if self._logit_rule.uses_fused_softmax_for(raw_logits) and params.is_untruncated:
            return draw_tokens_fused(raw_logits, self._logit_rule.scale / params.temperature, uniforms_R2)
        return draw_tokens(self._logit_rule.apply_(raw_logits, params.temperature or 1.0), uniforms_R2, params)

    def _table_width(self, seqs: list[Sequence]) -> int:
        """Return how many entries each row's block table needs in a decode batch of these sequences.

        With CUDA graphs and a kernel for every layer, this is the width at the sequences' end. The kernels ignore
        unused entries, so one graph can then serve throughout.
        """
        width = max(len(seq.block_table) for seq in seqs)
        if self._cuda_graphs and len(self._kernels.layers) == len(self.cache.layers):
            width = max(width, self._final_width(seqs))
        return self._padded_size(width)

    def _final_width(self, seqs: list[Sequence]) -> int:
        """Return the most blocks that any of the sequences can have by its end."""
        return max(seq.num_tokens + seq.tokens_left for seq in seqs) // self.cache.block_size + 1

    def _padded_size(self, size: int) -> int:
        """Round a size up to a bucket, if each new shape would cost a capture or a compilation."""
        return round_up_to_bucket(size) if self._pads_to_buckets else size
