"""What is dear on each kind of device, and so how work is shaped for it."""

from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class DeviceProfile:
    most_rows: int  # sampled at once
    tokens_between_checks: int  # seeing which rows have ended makes the host wait for the device
    chunk_elements: int  # of logits or scores that are held at once
    micro_batch_tokens: int = 2048  # enough to keep the device busy
    has_cuda_kernels: bool = False  # flash attention, and graphs
    compiles_each_shape: bool = False  # and keeps the result, so shapes must be few

    def padded(self, size: int) -> int:
        """The size that a row of tokens is given."""
        return round_up_to_bucket(size, steps=4) if self.compiles_each_shape else size


_CUDA = DeviceProfile(
    most_rows=512, tokens_between_checks=16, chunk_elements=1 << 27, micro_batch_tokens=16384, has_cuda_kernels=True
)
PROFILES = {
    "cpu": DeviceProfile(most_rows=64, tokens_between_checks=1, chunk_elements=1 << 24),
    "mps": DeviceProfile(most_rows=64, tokens_between_checks=8, chunk_elements=1 << 25, compiles_each_shape=True),
    "cuda": _CUDA,
}


def device_profile(device: torch.device) -> DeviceProfile:
    return PROFILES.get(device.type, _CUDA)


def round_up_to_bucket(size: int, steps: int = 2) -> int:
    """The next size on a scale that doubles in so many steps: 1, 2, 3, 4, 6, 8, 12, 16, ..."""
    unit = max(1, (1 << size.bit_length()) // (2 * steps))
    return -(-size // unit) * unit


def clear_compiled_shapes(device: torch.device) -> None:
    if device_profile(device).compiles_each_shape:
        torch.get_device_module(device).empty_cache()
