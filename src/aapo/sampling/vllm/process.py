"""What a vLLM engine leaves behind in the process that runs it, and how that is taken back."""

import gc
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch

from aapo.errors import AapoError


@contextmanager
def starting_engine() -> Iterator[None]:
    """Keep torch's threads, which vLLM cuts to one, and free an engine that fails partway through its start."""
    threads = torch.get_num_threads()
    try:
        yield
    except Exception as error:
        _shut_down_half_started(error)
        release_engine_memory()
        raise
    finally:
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)


def release_engine_memory() -> None:
    """Call this once nothing refers to the engine. vLLM keeps its memory pools until it is told to drop them."""
    gc.unfreeze()  # vLLM hides all that it made at its start from the collector
    gc.collect()
    if allocator := _pool_allocator():
        allocator.release_pools()
    if torch.cuda.is_initialized():
        torch.cuda.empty_cache()


def require_no_earlier_engine() -> None:
    """Engines that can sleep share one allocator, and vLLM starts one only while that is empty."""
    if (allocator := _pool_allocator()) and allocator.get_current_usage():
        release_engine_memory()
        if held := allocator.get_current_usage():
            raise AapoError(
                f"an earlier engine in this process still holds {held / 1e9:.1f} GB, so this needs a new process"
            )


def _pool_allocator() -> Any:
    module = sys.modules.get("vllm.device_allocator.cumem")
    return module.CuMemAllocator.instance if module else None


def _shut_down_half_started(error: Exception) -> None:
    """The constructor returned nothing, so only its frames lead to the executor that holds the weights."""
    owners = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    executors = [getattr(owner, "model_executor", owner) for owner in owners]
    if executor := next((one for one in executors if hasattr(one, "driver_worker")), None):
        with suppress(Exception):  # it may lack parts that its shutdown expects
            executor.shutdown()
    cause: BaseException | None = error
    while cause:
        traceback.clear_frames(cause.__traceback__)
        for frame, _ in traceback.walk_tb(cause.__traceback__):
            frame.f_locals  # noqa: B018  # before Python 3.13 this is a copy, which only a new reading empties
        cause = cause.__context__
