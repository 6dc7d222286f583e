"""Replaying a step as a CUDA graph: one launch in place of a thousand."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch


class Recorder:
    """Its graphs share their working memory, so a step must leave its results in tensors made beforehand."""

    def __init__(self, device: torch.device) -> None:
        self.cuda: Any = torch.get_device_module(device)
        self.stream, self.pool = _side_stream(device), self.cuda.graph_pool_handle()

    def run_and_record(self, step: Callable[[], None]) -> Callable[[], None]:
        """Takes the step once, which also warms up the stream. The result takes it again."""
        graph = self.cuda.CUDAGraph()
        self.stream.wait_stream(self.cuda.current_stream())
        try:
            with self.cuda.stream(self.stream):
                # A capture that fails is hard to recover from, so a step that waits for the device is found first.
                with self._refusing_to_wait():
                    step()
                # A capture cannot use the memory that the warm-up or earlier graphs left cached, nor free it.
                self.cuda.empty_cache()
                graph.capture_begin(self.pool, capture_error_mode="thread_local")  # NCCL's threads may go on
                try:
                    step()
                finally:
                    graph.capture_end()
        finally:
            self.cuda.current_stream().wait_stream(self.stream)
        return graph.replay

    @contextmanager
    def _refusing_to_wait(self) -> Iterator[None]:
        before = self.cuda.get_sync_debug_mode()
        with warnings.catch_warnings(action="ignore"):  # that the mode is a prototype
            self.cuda.set_sync_debug_mode("error")
        try:
            yield
        finally:
            self.cuda.set_sync_debug_mode(before)


@cache
def _side_stream(device: torch.device) -> Any:
    """One for good, as cuBLAS keeps a workspace for each."""
    return torch.get_device_module(device).Stream()
