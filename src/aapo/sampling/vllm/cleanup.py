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
    """Wrap the start of a vLLM engine, and free what it has allocated if the block raises.

    Either way, torch's thread count is restored afterwards, since vLLM cuts it to one.
    """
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
    """Free any memory that an earlier vLLM engine of this process still holds, and raise if some remains.

    Engines that can sleep share one allocator, and vLLM starts one only while that is empty.
    """
    if upstream.vllm_pool_bytes():
        release_engine_memory()
        if held_bytes := upstream.vllm_pool_bytes():
            raise AapoError(
                f"an earlier engine in this process still holds {held_bytes / 1e9:.1f} GB, so this needs a new process"
            )


def _clear_traceback_locals(error: BaseException | None) -> None:
    """Clear the local variables in the tracebacks of an error and its chained errors, which keep the engine alive."""
    while error:
        traceback.clear_frames(error.__traceback__)
        for frame, _ in traceback.walk_tb(error.__traceback__):
            frame.f_locals  # noqa: B018  # Before Python 3.13 this is a cached copy, and reading it clears it.
        error = error.__context__
