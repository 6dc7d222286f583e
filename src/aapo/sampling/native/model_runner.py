"""The device's side of sampling: reading prompts into the cache, and drawing tokens from there."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy
import torch
from torch import Tensor

from aapo.devices.profiles import device_profile, round_up_to_bucket
from aapo.kernels.attention.interface import run_backbone
from aapo.models.forward.capabilities import Capabilities
from aapo.models.forward.softmax import LogitRule
from aapo.sampling.draw import draw, draw_from_raw
from aapo.sampling.native.cpu_graphs import CpuGraph
from aapo.sampling.native.cuda_graphs import Recorder
from aapo.sampling.native.kv_cache import Decode, KVCache, Prefill
from aapo.sampling.native.paged_kernels import PagedKernels
from aapo.sampling.native.pages import SCRATCH
from aapo.sampling.sequence import Row, hand_out, next_uniforms
from aapo.sampling.types import SamplingParams

PREFILL_TOKENS = 2048
_STEPS_WORTH_A_GRAPH = 4
_SPARE_ROWS_OF_A_TAPE = 3


class ModelRunner:
    def __init__(
        self,
        model: Any,
        capabilities: Capabilities,
        device: torch.device,
        dtype: torch.dtype,
        kernels: PagedKernels,
        options: SamplingParams,
        graphs: bool,
    ) -> None:
        self.model, self.device, self.kernels, self.options = model, device, kernels, options
        self.capabilities = capabilities
        self.rule = self.capabilities.rule or LogitRule()
        self.cache = KVCache(self.capabilities.layers, kernels.page, device, dtype)
        self.page_bytes = (
            kernels.page
            * dtype.itemsize
            * sum(heads.keys * (heads.size + heads.value_size) for heads in self.capabilities.layers.values())
        )
        self.most_steps = device_profile(device).tokens_between_checks
        self.has_tapes = graphs and device.type == "cpu"
        self.recorder = Recorder(device) if graphs and not self.has_tapes else None
        self.tape_obstacle: str | None = None
        self._has_few_shapes = bool(self.recorder) or device_profile(device).compiles_each_shape
        self._frames: dict[tuple[int, int], _Frame] = {}

    def reserve(self, pages: int, limit: int) -> None:
        if pages > self.cache.pages:
            self._frames.clear()  # their graphs point into the old cache
            self.recorder = self.recorder and Recorder(self.device)  # and their pool ends with them
            self.cache.grow(min(round_up_to_bucket(pages), limit))

    def start(self, groups: Sequence[Sequence[Row]]) -> None:
        """Read each group's tokens once, and draw a token for each of its rows."""
        tables = [[row.pages for row in group] for group in groups]
        pack = Prefill(self.cache, [group[0].tokens for group in groups], tables, self.capabilities.flash_layers)
        hidden = run_backbone(self.model, pack.tokens, pack.positions, pack)
        rows = [row for group in groups for row in group]
        last = [span.prompt.stop - 1 for span, group in zip(pack.of_trees, groups, strict=True) for _ in group]
        self._draw_once(rows, hidden, last)

    def catch_up(self, rows: Sequence[Row]) -> None:
        """Read what each row has not, such as a reply, and draw a token for it. Each token takes a row's place."""
        unread = [(row, back) for row in rows for back in range(row.unread, 0, -1)]
        width, hidden = self._size(max(len(row.pages) for row in rows)), []
        for start in range(0, len(unread), PREFILL_TOKENS):
            piece = unread[start : start + PREFILL_TOKENS]
            frame = _Frame(self._size(len(piece)), width, 0, self.device)
            frame.point_at(piece)
            hidden.append(self._read(frame))
        self._draw_once(rows, torch.cat(hidden), [place for place, (_, back) in enumerate(unread) if back == 1])

    def advance(self, rows: Sequence[Row], steps: int) -> None:
        """Draw so many tokens for each row, and only then wait for the device."""
        frame = self._taped_frame(rows) if self.has_tapes else self._frame(rows)
        frame.load(rows, steps)
        for left in range(steps, 0, -1):
            if frame.replay:
                frame.replay()
            elif self.recorder and left >= _STEPS_WORTH_A_GRAPH:
                frame.replay = self.recorder.run_and_record(lambda: self._step(frame))
            else:
                self._step(frame)
        hand_out(rows, frame.drawn_SR[:steps], frame.logprobs_SR[:steps])

    def _frame(self, rows: Sequence[Row]) -> "_Frame":
        shape = self._size(len(rows)), self._size(max(len(row.pages) for row in rows))
        frame = self._frames.get(shape) or _Frame(*shape, self.most_steps, self.device)
        if self.recorder:
            self._frames[shape] = frame
        return frame

    def _taped_frame(self, rows: Sequence[Row]) -> "_Frame":
        """Spare rows cost a CPU time, so it keeps one frame, which gets a tape once it has lasted a few steps."""
        width = max(row.length + row.room for row in rows) // self.cache.page + 1
        for (size, its_width), frame in self._frames.items():
            if width <= its_width and 0 <= size - len(rows) <= (_SPARE_ROWS_OF_A_TAPE if frame.tape else 0):
                frame.uses += 1
                frame.wants_tape = min(frame.uses, max(row.room for row in rows)) >= _STEPS_WORTH_A_GRAPH
                return frame
        self._frames = {(len(rows), width): (frame := _Frame(len(rows), width, self.most_steps, self.device))}
        return frame

    def _step(self, frame: "_Frame") -> None:
        """Its shapes are fixed and it never waits for the device, so it can be replayed."""
        tokens, logprobs = self._draw(self._read(frame), frame.uniforms_SR2.index_select(0, frame.step)[0])
        frame.drawn_SR.index_copy_(0, frame.step, tokens[None])
        frame.logprobs_SR.index_copy_(0, frame.step, logprobs[None])
        frame.tokens_R.copy_(tokens)
        frame.positions_R.add_(1)
        frame.step.add_(1)

    def _read(self, frame: "_Frame") -> Tensor:
        if frame.tape:
            return frame.tape.replay()
        layout = Decode(self.cache, frame.table_RW, frame.positions_R, self.kernels.layers)
        forward = partial(run_backbone, self.model, frame.tokens_R, frame.positions_R, layout)
        if self.tape_obstacle or not frame.wants_tape:
            return forward()
        hidden = (tape := CpuGraph()).record(forward)
        frame.tape, self.tape_obstacle = None if tape.obstacle else tape, tape.obstacle
        return hidden

    def _draw_once(self, rows: Sequence[Row], hidden_TD: Tensor, places: list[int]) -> None:
        places = places + [0] * (self._size(len(rows)) - len(rows))
        uniforms = next_uniforms(rows, len(places), 1)[0].to(self.device)
        tokens, logprobs = self._draw(hidden_TD.index_select(0, torch.tensor(places).to(self.device)), uniforms)
        hand_out(rows, tokens[None], logprobs[None])

    def _draw(self, hidden_RD: Tensor, uniforms_R2: Tensor) -> tuple[Tensor, Tensor]:
        raw = self.model.get_output_embeddings()(hidden_RD)
        if self.rule.is_fused_for(raw) and self.options.is_untruncated:
            return draw_from_raw(raw, self.rule.scale / self.options.temperature, uniforms_R2)
        return draw(self.rule.apply_(raw, self.options.temperature or 1.0), uniforms_R2, self.options)

    def _size(self, wanted: int) -> int:
        return round_up_to_bucket(wanted) if self._has_few_shapes else wanted


class _Frame:
    """All that S steps of R rows read and write, at fixed addresses. Spare rows work on the scratch page."""

    def __init__(self, rows: int, width: int, steps: int, device: torch.device) -> None:
        self._counters = torch.empty(2 * rows + 1, dtype=torch.long, device=device)
        self.tokens_R, self.positions_R, self.step = self._counters.split([rows, rows, 1])
        self.table_RW = torch.empty(rows, width, dtype=torch.int32, device=device)
        self.uniforms_SR2 = torch.empty(steps, rows, 2, dtype=torch.float32, device=device)
        self.drawn_SR = torch.empty(steps, rows, dtype=torch.long, device=device)
        self.logprobs_SR = torch.empty(steps, rows, dtype=torch.float32, device=device)
        self.replay: Callable[[], None] | None = None  # a whole step, on CUDA
        self.tape: CpuGraph | None = None  # the forward pass, on a CPU
        self.uses, self.wants_tape = 1, False

    def load(self, rows: Sequence[Row], steps: int) -> None:
        self.point_at([(row, 1) for row in rows])
        self.uniforms_SR2[:steps].copy_(next_uniforms(rows, len(self.table_RW), steps))

    def point_at(self, places: Sequence[tuple[Row, int]]) -> None:
        """Each is a row, and how far from its end the token stands."""
        size, width = self.table_RW.shape
        spare = [0] * (size - len(places))
        table = numpy.full((size, width), SCRATCH, dtype=numpy.int32)
        for line, (row, _) in zip(table, places, strict=False):
            line[: len(row.pages)] = row.pages
        tokens, positions = [row.ids[-back] for row, back in places], [row.length - back for row, back in places]
        self._counters.copy_(torch.tensor([*tokens, *spare, *positions, *spare, 0]))
        self.table_RW.copy_(torch.from_numpy(table))
