"""Undoing what a vLLM engine leaves behind in the process that runs it."""

import gc
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from aapo import upstream
from aapo.errors import AapoError


@contextmanager
def starting_engine() -> Iterator[None]:
    """Free an engine that fails partway through its start, and restore torch's thread count, which vLLM cuts to one."""
    num_threads = torch.get_num_threads()
    try:
        yield
    except Exception as error:
        upstream.shut_down_half_started_vllm(error)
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
    upstream.release_vllm_pools()
    if torch.cuda.is_initialized():
        torch.cuda.empty_cache()


def require_no_earlier_engine() -> None:
    """Raise if an earlier engine's memory cannot be freed.

    Engines that can sleep share one allocator, and vLLM starts one only while that is empty.
    """
    if upstream.vllm_pool_bytes():
        release_engine_memory()
        if held_bytes := upstream.vllm_pool_bytes():
            raise AapoError(
                f"an earlier engine in this process still holds {held_bytes / 1e9:.1f} GB, so this needs a new process"
            )


def _clear_traceback_locals(error: BaseException | None) -> None:
    """Drop the local variables of the frames of an error and of those before it, which keep the engine alive."""
    while error:
        traceback.clear_frames(error.__traceback__)
        for frame, _ in traceback.walk_tb(error.__traceback__):
            frame.f_locals  # noqa: B018  # Before Python 3.13 this is a cached copy, and reading it clears it.
        error = error.__context__
