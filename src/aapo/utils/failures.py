"""Recognising failures of the machine, as opposed to bugs, and turning them into errors that say what to do."""

import errno
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist

from aapo.errors import AapoError, summarise_error

NETWORK_ADVICE = (
    "Check that the hosts can reach each other on all ports, and name their network interface in "
    "GLOO_SOCKET_IFNAME and NCCL_SOCKET_IFNAME."
)
_UNREACHABLE = (errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTDOWN, errno.EHOSTUNREACH)
_BAD_PATH = (errno.ENOTDIR, errno.EEXIST, errno.ELOOP, errno.ENAMETOOLONG)
_CANNOT_CONNECT = ("connectfullmesh", "unreachable", "no route", "refused", "connection timed out", "resolve")
_PEER_GONE = ("closed by peer", "reset by peer", "closed by remote peer", "broken pipe", "remote process exited")


class RankLostError(AapoError):
    """The connection to another rank is lost, so no collective call can be made, not even to save a checkpoint."""


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether an error means that the host or a device ran out of memory."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    phrases = ("out of memory", "can't allocate memory", "not enough memory", "std::bad_alloc", "_ALLOC_FAILED")
    return isinstance(error, RuntimeError) and any(phrase in str(error) for phrase in phrases)


def fits_in_memory(work: Callable[[], object]) -> bool:
    """Run `work`, and return False if it ran out of memory, and otherwise True. Any other error is raised.

    By the time that this returns, the frames of `work` and their tensors have been freed.
    """
    try:
        work()
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        return False
    return True


@contextmanager
def explain_machine_failures() -> Iterator[None]:
    """Turn a failure of memory, the disk, the network or another rank inside the block into an `AapoError`."""
    try:
        yield
    except Exception as error:
        if explained := _explain(error):
            raise explained from error
        raise


def _explain(error: Exception) -> AapoError | None:
    """Return an error that says what went wrong and what to do, or None if this is no failure of the machine."""
    if is_out_of_memory(error):
        return AapoError(
            "Out of memory. To need less, set lora_r (such as to 16), add load_in_4bit, or lower "
            "max_completion_length. These change no result: a lower device_memory_gb, micro_batch_tokens or "
            "sampling_batch_size, gradient_checkpointing, offload_optimizer, and fsdp over several GPUs."
        )
    if isinstance(error, OSError) and _is_network_error(error):
        return AapoError(
            f"A connection failed ({summarise_error(error)}). Check the network, and run the command again."
        )
    if isinstance(error, OSError) or type(error).__name__ == "SafetensorError":
        advice = "If the disk is full, free some space and run the same command again."
        if getattr(error, "errno", None) in _BAD_PATH:
            advice = "Check that path: a part of it is a file, a broken link or too long a name."
        return AapoError(f"A file could not be read or written ({summarise_error(error)}). {advice}")
    text = str(error).lower() if isinstance(error, RuntimeError) else ""
    if "no kernel image is available" in text:
        return AapoError("This build of torch has no code for this GPU. Install one that has: see pytorch.org.")
    if isinstance(error, dist.DistError) or "gloo" in text or "nccl" in text:
        return RankLostError(f"{_explain_lost_rank(error)} The same command resumes from the last checkpoint.")
    return None


def _is_network_error(error: OSError) -> bool:
    """Return whether a connection or a name lookup failed, or a host is unreachable. A broken pipe does not count."""
    is_connection = isinstance(error, ConnectionError | socket.gaierror) and not isinstance(error, BrokenPipeError)
    return is_connection or error.errno in _UNREACHABLE


def _explain_lost_rank(error: Exception) -> str:
    """Return a message that says, from an error of gloo or NCCL, why the ranks lost each other."""
    text = str(error).lower()
    summary = summarise_error(error)
    if cause := str(error).partition("Last error:")[2].strip():  # This is where NCCL puts the cause.
        summary += f"; {cause.splitlines()[0]}"
    if isinstance(error, dist.DistNetworkError) or any(phrase in text for phrase in _CANNOT_CONNECT):
        return f"The network between the ranks failed ({summary}). {NETWORK_ADVICE}"
    if any(phrase in text for phrase in _PEER_GONE):
        return f"Another rank died, or the network dropped the connection to it ({summary}). See that rank's log."
    if "timed out" in text or "timeout" in text:
        return f"Another rank did not answer within ddp_timeout ({summary}). If it was only slow, raise that setting."
    return f"The ranks could not exchange data ({summary}). NCCL_DEBUG=INFO shows more on GPUs. {NETWORK_ADVICE}"
