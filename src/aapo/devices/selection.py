"""Chooses the device and the dtype at run time, and reports the device's memory."""

import gc
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import psutil
import torch

from aapo.devices.unused_gpu import diagnose_unused_gpu
from aapo.errors import AapoError
from aapo.utils.console import notice_once, warn_once


def choose_device(name: str) -> torch.device:
    """Return the device for the `device` setting, where "auto" prefers CUDA, then MPS, then the CPU.

    On CUDA it picks this rank's GPU and makes it the current one. If "auto" finds a GPU that torch cannot use, it warns
    with the reason. Raise `AapoError` if the named device is unavailable, or this rank has no GPU of its own.
    """
    if name == "cpu":
        return torch.device(name)
    with warnings.catch_warnings(record=True) as caught:  # torch reports a driver's fault as a warning.
        warnings.simplefilter("always")
        available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    usable = [kind for kind, is_available in available.items() if is_available and name in (kind, "auto")]
    if not usable:
        reason = diagnose_unused_gpu([str(warning.message) for warning in caught])
        if name != "auto":
            raise AapoError(f"device is {name}, but torch finds none here. {reason or 'Set device to auto.'}")
        if reason:
            warn_once(f"using the CPU, which is far slower. {reason} Setting device to cpu hides this.")
        return torch.device("cpu")
    if usable[0] != "cuda":
        return torch.device(usable[0])
    index = int(os.environ.get("LOCAL_RANK", "0"))
    if index >= torch.cuda.device_count():
        raise AapoError(f"This host has {torch.cuda.device_count()} GPUs. Start at most one process for each.")
    torch.cuda.set_device(index)
    return torch.device("cuda", index)


def choose_dtype(name: str, device: torch.device) -> torch.dtype:
    """Return the dtype for the `dtype` setting, where "auto" is bfloat16 if that is fast, and otherwise float32."""
    is_bfloat16_fast = has_fast_bfloat16(device)
    if device.type == "cuda" and not is_bfloat16_fast and name in ("auto", "bfloat16"):
        fallback = "computes in float32" if name == "auto" else "has to emulate it"
        notice_once(f"This GPU has no bfloat16, so it {fallback}. It is faster with dtype set to float16.")
    if name != "auto":
        return getattr(torch, name)
    return torch.bfloat16 if is_bfloat16_fast else torch.float32


def has_fast_bfloat16(device: torch.device) -> bool:
    """Return whether the device computes in bfloat16 without emulating it. Only a CUDA GPU or a CPU can count."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    features = torch.cpu.get_capabilities()
    return device.type == "cpu" and bool(features.get("avx512_bf16") or features.get("amx_bf16"))


def total_memory(device: torch.device) -> int:
    """Return the device's memory in bytes. For a CPU, that is this rank's equal share of the host's memory."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type == "mps":
        return torch.mps.recommended_max_memory()
    return psutil.virtual_memory().total // int(os.environ.get("LOCAL_WORLD_SIZE", "1"))


def free_memory(device: torch.device) -> int:
    """Return the bytes that this process can still allocate on a CUDA GPU, or `total_memory` for any other device."""
    if device.type != "cuda":
        return total_memory(device)
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def release_cached_memory(device: torch.device) -> None:
    """Collect garbage and empty the device's cache, so that a retry after running out of memory finds whole blocks."""
    gc.collect()
    if device.type != "cpu":
        torch.get_device_module(device).empty_cache()


@contextmanager
def deterministic_algorithms() -> Iterator[None]:
    """Make torch use only deterministic kernels inside this context.

    Otherwise a GPU's threads add up gradients in any order.
    """
    was_enabled = torch.are_deterministic_algorithms_enabled()
    only_warned = torch.is_deterministic_algorithms_warn_only_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(was_enabled, warn_only=only_warned)


@contextmanager
def without_cudnn_attention() -> Iterator[None]:
    """Keep torch from picking cuDNN's attention for a model's own layers: its gradient can be NaN (pytorch#196678)."""
    was_enabled = torch.backends.cuda.cudnn_sdp_enabled()
    torch.backends.cuda.enable_cudnn_sdp(False)
    try:
        yield
    finally:
        torch.backends.cuda.enable_cudnn_sdp(was_enabled)
