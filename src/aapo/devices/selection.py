"""Choosing the device and the precision at run time."""

import gc
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import psutil
import torch

from aapo.devices.unused_gpu import why_gpu_is_unused
from aapo.errors import AapoError
from aapo.utils.console import notice_once, warn_once


def choose_device(name: str) -> torch.device:
    if name == "cpu":
        return torch.device(name)
    with warnings.catch_warnings(record=True) as complaints:  # torch reports a driver's fault as a warning
        warnings.simplefilter("always")
        available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    found = [kind for kind, present in available.items() if present and name in (kind, "auto")]
    if not found:
        reason = why_gpu_is_unused([str(complaint.message) for complaint in complaints])
        if name != "auto":
            raise AapoError(f"device is {name}, but torch finds none here. {reason or 'Set device to auto.'}")
        if reason:
            warn_once(f"using the CPU, which is far slower. {reason} Setting device to cpu hides this.")
        return torch.device("cpu")
    name = found[0]
    if name != "cuda":
        return torch.device(name)
    index = int(os.environ.get("LOCAL_RANK", "0"))
    if index >= torch.cuda.device_count():
        raise AapoError(f"This host has {torch.cuda.device_count()} GPUs. Start at most one process for each.")
    torch.cuda.set_device(index)
    return torch.device("cuda", index)


def choose_dtype(name: str, device: torch.device) -> torch.dtype:
    is_bfloat16_fast = has_fast_bfloat16(device)
    if device.type == "cuda" and not is_bfloat16_fast and name in ("auto", "bfloat16"):
        instead = "computes in float32" if name == "auto" else "has to emulate it"
        notice_once(f"This GPU has no bfloat16, so it {instead}. It is faster with dtype set to float16.")
    if name != "auto":
        return getattr(torch, name)
    return torch.bfloat16 if is_bfloat16_fast else torch.float32


def has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    features = torch.cpu.get_capabilities()
    return device.type == "cpu" and bool(features.get("avx512_bf16") or features.get("amx_bf16"))


def total_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type == "mps":
        return torch.mps.recommended_max_memory()
    return psutil.virtual_memory().total // int(os.environ.get("LOCAL_WORLD_SIZE", "1"))


def free_memory(device: torch.device) -> int:
    """What this process can still take. Only a GPU's driver says what others hold, so elsewhere it is the total."""
    if device.type != "cuda":
        return total_memory(device)
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def release_cached_memory(device: torch.device) -> None:
    """After running out of memory, so that the next try starts from whole blocks."""
    gc.collect()
    if device.type != "cpu":
        torch.get_device_module(device).empty_cache()


@contextmanager
def without_cudnn_attention() -> Iterator[None]:
    """torch may pick cuDNN's attention for a model's own layers, and its gradient can be NaN (pytorch#196678)."""
    was_enabled = torch.backends.cuda.cudnn_sdp_enabled()
    torch.backends.cuda.enable_cudnn_sdp(False)
    try:
        yield
    finally:
        torch.backends.cuda.enable_cudnn_sdp(was_enabled)
