"""Failures of the machine, as opposed to our own bugs, put into words."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist

from aapo.errors import AapoError, summarise


class RankLostError(AapoError):
    """After this, nothing can be done together, saving included."""


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    signs = ("out of memory", "can't allocate memory", "not enough memory", "std::bad_alloc")
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)


@contextmanager
def explained_failures() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            raise AapoError(
                "Out of memory. Lower micro_batch_tokens or sampling_batch_size, or turn on "
                "gradient_checkpointing or fsdp. None of them changes the result."
            ) from error
        if isinstance(error, OSError) or type(error).__name__ == "SafetensorError":
            raise AapoError(
                f"A file could not be read or written ({summarise(error)}). "
                "If the disk is full, free some space and run the same command again."
            ) from error
        is_transport = isinstance(error, RuntimeError) and any(word in str(error) for word in ("gloo", "NCCL"))
        if isinstance(error, dist.DistError) or is_transport:
            raise RankLostError(
                "Another rank died, or did not answer within ddp_timeout. "
                "The same command resumes from the last checkpoint."
            ) from error
        raise
