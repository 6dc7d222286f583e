"""Undoing what a vLLM engine leaves behind in the process that runs it."""

import gc
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import torch

from aapo.errors import AapoError

if TYPE_CHECKING:
    from vllm.device_allocator.cumem import CuMemAllocator


@contextmanager
def starting_engine() -> Iterator[None]:
    """Free an engine that fails partway through its start, and restore torch's thread count, which vLLM cuts to one."""
    num_threads = torch.get_num_threads()
    try:
        yield
    except Exception as error:
        _shut_down_half_started_engine(error)
        _clear_traceback_locals(error)
        release_engine_memory()
        raise
    finally:
        if torch.get_num_threads() != num_threads:
            torch.set_num_threads(num_threads)


def release_engine_memory() -> None:
    """Free the memory of an engine that nothing refers to any more. vLLM keeps its pools until told to drop them."""
    gc.unfreeze()  # vLLM hides from the collector all that it made at its start.
    gc.collect()
    if allocator := _get_sleep_mode_allocator():
        allocator.release_pools()
    if torch.cuda.is_initialized():
        torch.cuda.empty_cache()


def require_no_earlier_engine() -> None:
    """Raise if an earlier engine's memory cannot be freed.

    Engines that can sleep share one allocator, and vLLM starts one only while that is empty.
    """
    allocator = _get_sleep_mode_allocator()
    if allocator and allocator.get_current_usage():
        release_engine_memory()
        if held_bytes := allocator.get_current_usage():
            raise AapoError(
                f"an earlier engine in this process still holds {held_bytes / 1e9:.1f} GB, so this needs a new process"
            )


def _get_sleep_mode_allocator() -> "CuMemAllocator | None":
    """Return the allocator of vLLM's sleep mode, or None if no engine has made it."""
    module = sys.modules.get("vllm.device_allocator.cumem")
    return module.CuMemAllocator.instance if module else None


def _shut_down_half_started_engine(error: Exception) -> None:
    """Shut down the executor that holds the weights. The constructor failed, so only its traceback leads there."""
    instances = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    candidates = [getattr(instance, "model_executor", instance) for instance in instances]
    if executor := next((one for one in candidates if hasattr(one, "driver_worker")), None):
        with suppress(Exception):  # It may lack parts that its shutdown expects.
            executor.shutdown()


def _clear_traceback_locals(error: BaseException | None) -> None:
    """Drop the local variables of the frames of an error and of those before it, which keep the engine alive."""
    while error:
        traceback.clear_frames(error.__traceback__)
        for frame, _ in traceback.walk_tb(error.__traceback__):
            frame.f_locals  # noqa: B018  # Before Python 3.13 this is a copy, which only a new reading empties.
        error = error.__context__
