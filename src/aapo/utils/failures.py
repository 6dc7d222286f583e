"""Failures of the machine, as opposed to our own bugs, put into words."""

import errno
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist

from aapo.errors import AapoError, summarise

NETWORK_ADVICE = (
    "Check that the hosts can reach each other on all ports, and name their network interface in "
    "GLOO_SOCKET_IFNAME and NCCL_SOCKET_IFNAME."
)
_UNREACHABLE = (errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTDOWN, errno.EHOSTUNREACH)
_BAD_PATH = (errno.ENOTDIR, errno.EEXIST, errno.ELOOP, errno.ENAMETOOLONG)
_CANNOT_CONNECT = ("connectfullmesh", "unreachable", "no route", "refused", "connection timed out", "resolve")
_PEER_GONE = ("closed by peer", "reset by peer", "closed by remote peer", "broken pipe", "remote process exited")


class RankLostError(AapoError):
    """After this, nothing can be done together, saving included."""


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    signs = ("out of memory", "can't allocate memory", "not enough memory", "std::bad_alloc", "_ALLOC_FAILED")
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)


def fits_in_memory(work: Callable[[], object]) -> bool:
    """Do the work, and say whether it got to its end. If not, its frames are gone by now, and their tensors too."""
    try:
        work()
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        return False
    return True


@contextmanager
def explained_failures() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if explained := _explain(error):
            raise explained from error
        raise


def _explain(error: Exception) -> AapoError | None:
    if is_out_of_memory(error):
        return AapoError(
            "Out of memory. To need less, set lora_r (such as to 16), add load_in_4bit, or lower "
            "max_completion_length. These change no result: a lower device_memory_gb, micro_batch_tokens or "
            "sampling_batch_size, gradient_checkpointing, offload_optimizer, and fsdp over several GPUs."
        )
    if isinstance(error, OSError) and _is_of_the_network(error):
        return AapoError(f"A connection failed ({summarise(error)}). Check the network, and run the command again.")
    if isinstance(error, OSError) or type(error).__name__ == "SafetensorError":
        advice = "If the disk is full, free some space and run the same command again."
        if getattr(error, "errno", None) in _BAD_PATH:
            advice = "Check that path: a part of it is a file, a broken link or too long a name."
        return AapoError(f"A file could not be read or written ({summarise(error)}). {advice}")
    text = str(error).lower() if isinstance(error, RuntimeError) else ""
    if "no kernel image is available" in text:
        return AapoError("This build of torch has no code for this GPU. Install one that has: see pytorch.org.")
    if isinstance(error, dist.DistError) or "gloo" in text or "nccl" in text:
        return RankLostError(f"{_why_ranks_parted(error)} The same command resumes from the last checkpoint.")
    return None


def _is_of_the_network(error: OSError) -> bool:
    is_connection = isinstance(error, ConnectionError | socket.gaierror) and not isinstance(error, BrokenPipeError)
    return is_connection or error.errno in _UNREACHABLE


def _why_ranks_parted(error: Exception) -> str:
    text, said = str(error).lower(), summarise(error)
    if last := str(error).partition("Last error:")[2].strip():  # where NCCL puts the cause
        said += f"; {last.splitlines()[0]}"
    if isinstance(error, dist.DistNetworkError) or any(sign in text for sign in _CANNOT_CONNECT):
        return f"The network between the ranks failed ({said}). {NETWORK_ADVICE}"
    if any(sign in text for sign in _PEER_GONE):
        return f"Another rank died, or the network dropped the connection to it ({said}). See that rank's log."
    if "timed out" in text or "timeout" in text:
        return f"Another rank did not answer within ddp_timeout ({said}). If it was only slow, raise that setting."
    return f"The ranks could not exchange data ({said}). NCCL_DEBUG=INFO shows more on GPUs. {NETWORK_ADVICE}"
