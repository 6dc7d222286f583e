"""The batch sizes and other limits that suit each type of device."""

from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class DeviceProfile:
    """How work is sized for one type of device."""

    max_num_seqs: int  # By default, this many sequences are sampled at once.
    tokens_between_checks: int  # Checking which sequences have ended makes the host wait for the device.
    chunk_elements: int  # This many logits or attention scores are held at once.
    micro_batch_tokens: int = 2048  # This is enough to keep the device busy.
    has_cuda_kernels: bool = False  # The device has flash attention and CUDA graphs.
    compiles_each_shape: bool = False  # The device keeps a kernel for each tensor shape, so shapes must be few.

    def padded_size(self, size: int) -> int:
        """Return the length to pad `size` tokens to, which is `size` itself unless the device needs few shapes."""
        return round_up_to_bucket(size, steps=4) if self.compiles_each_shape else size


_CUDA = DeviceProfile(
    max_num_seqs=512, tokens_between_checks=16, chunk_elements=1 << 27, micro_batch_tokens=16384, has_cuda_kernels=True
)
PROFILES = {
    "cpu": DeviceProfile(max_num_seqs=64, tokens_between_checks=1, chunk_elements=1 << 24),
    "mps": DeviceProfile(max_num_seqs=64, tokens_between_checks=8, chunk_elements=1 << 25, compiles_each_shape=True),
    "cuda": _CUDA,
}


def device_profile(device: torch.device) -> DeviceProfile:
    """Return the profile for this type of device. An unknown type is treated as CUDA."""
    return PROFILES.get(device.type, _CUDA)


def round_up_to_bucket(size: int, steps: int = 2) -> int:
    """Round `size` up to the next bucket size, where there are `steps` buckets from each power of two to the next.

    With 2 steps, the sizes are 1, 2, 3, 4, 6, 8, 12, 16 and so on.
    """
    unit = max(1, (1 << size.bit_length()) // (2 * steps))
    return (size + unit - 1) // unit * unit


def clear_compiled_shapes(device: torch.device) -> None:
    """Call `empty_cache` on a device that keeps a compiled kernel for each tensor shape, as MPS does."""
    if device_profile(device).compiles_each_shape:
        torch.get_device_module(device).empty_cache()
