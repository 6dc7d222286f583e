"""Capturing a decode step as a CUDA graph, which takes one launch in place of a thousand."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

_SYNC_WARNING = "called a synchronizing CUDA operation"


class CudaGraphPool:
    """Captures graphs that share their working memory, so a step must leave its results in tensors made beforehand."""

    def __init__(self, device: torch.device) -> None:
        self._cuda = torch.get_device_module(device)
        self._stream = _capture_stream(device)
        self._pool = self._cuda.graph_pool_handle()

    def run_and_capture(self, step: Callable[[], None]) -> Callable[[], None]:
        """Run `step` once, then capture it as a CUDA graph, and return a function that replays the graph.

        `step` is called twice, but only the first call takes effect. Raise if it waits for the device.
        """
        graph = self._cuda.CUDAGraph()
        self._stream.wait_stream(self._cuda.current_stream())
        try:
            with self._cuda.stream(self._stream):
                # A capture that fails is hard to recover from, so a step that waits for the device is found first.
                with self._raise_on_sync():
                    step()
                # A capture cannot use the memory that the warm-up or earlier graphs left cached, nor free it.
                self._cuda.empty_cache()
                graph.capture_begin(self._pool, capture_error_mode="thread_local")  # NCCL's threads may keep working.
                try:
                    step()
                finally:
                    graph.capture_end()
        finally:
            self._cuda.current_stream().wait_stream(self._stream)
        return graph.replay

    @contextmanager
    def _raise_on_sync(self) -> Iterator[None]:
        """Make any operation of this thread that waits for the device raise an error.

        torch's own "error" mode holds for the whole process, and would also stop a thread that saves a checkpoint.
        """
        thread, show_warning = threading.get_ident(), warnings.showwarning
        previous_mode = self._cuda.get_sync_debug_mode()

        def on_warning(message: Warning | str, *details: Any) -> None:
            if _SYNC_WARNING not in str(message):
                show_warning(message, *details)
            elif threading.get_ident() == thread:
                raise RuntimeError(_SYNC_WARNING)

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Synchronization debug mode is a prototype")
            warnings.filterwarnings("always", _SYNC_WARNING)
            warnings.showwarning = on_warning  # type: ignore[assignment]
            self._cuda.set_sync_debug_mode("warn")
            try:
                yield
            finally:
                self._cuda.set_sync_debug_mode(previous_mode)


@cache
def _capture_stream(device: torch.device) -> torch.cuda.Stream:
    """Return the device's one stream for captures. It is reused because cuBLAS keeps a workspace for each stream."""
    return torch.get_device_module(device).Stream()
