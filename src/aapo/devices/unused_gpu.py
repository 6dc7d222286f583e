"""Finds out why torch cannot use a GPU that the machine has, and what the user can do about it."""

import os
import platform
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import torch

_PCI_DEVICES = Path("/sys/bus/pci/devices")
_NVIDIA_VENDOR_ID = "0x10de"
_DISPLAY_CLASS = "0x03"
_INSTALL_URL = "https://pytorch.org/get-started/locally"
_FIX_DRIVER = "Install or update NVIDIA's driver and reboot; a container also needs --gpus all."


def diagnose_unused_gpu(torch_warnings: list[str]) -> str | None:
    """Return a message that says why torch cannot use this machine's GPU and how to fix that.

    Return None if there is no sign of a GPU. `torch_warnings` are the warnings that torch gave while it looked for a
    GPU.
    """
    if sys.platform == "darwin":
        return _diagnose_mac()
    if shutil.which("rocm-smi") and not torch.version.hip and not shutil.which("nvidia-smi"):
        return f"This machine has AMD's ROCm, but torch {torch.__version__} is not built for it. See {_INSTALL_URL}."
    return _diagnose_nvidia([warning for warning in torch_warnings if "CUDA" in warning])


def _diagnose_nvidia(torch_warnings: list[str]) -> str | None:
    """Return why torch cannot use an NVIDIA GPU, or None if there is no sign of one."""
    listing = _command_output("nvidia-smi", "-L")
    is_listed = listing.startswith("GPU ")
    if not (is_listed or torch_warnings or "driver" in listing.lower() or _has_nvidia_card()):
        return None
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) in ("", "-1"):
        return f"CUDA_VISIBLE_DEVICES is '{visible}', which hides every GPU. Unset it."
    if torch_warnings:
        return f"torch cannot start CUDA ({_first_line(torch_warnings[0])}). {_FIX_DRIVER}"
    if not is_listed:
        return f"NVIDIA's driver does not answer ({_first_line(listing) or 'there is no nvidia-smi'}). {_FIX_DRIVER}"
    if not torch.version.cuda:
        return (
            f"This machine has an NVIDIA GPU, but torch {torch.__version__} is built without CUDA. "
            f"Uninstall torch, and install a CUDA build as {_INSTALL_URL} shows."
        )
    check_visible = "" if visible is None else "Check CUDA_VISIBLE_DEVICES. "
    return (
        f"This machine has an NVIDIA GPU, but torch, built for CUDA {torch.version.cuda}, cannot use it. "
        f"{check_visible}If nvidia-smi shows an older CUDA version, "
        f"update the driver, or install a build of torch for that version from {_INSTALL_URL}."
    )


def _diagnose_mac() -> str | None:
    """Return why torch cannot use Apple's GPU, or None on an Intel Mac."""
    if _command_output("sysctl", "-n", "hw.optional.arm64") != "1":
        return None
    if platform.machine() != "arm64":
        return "This Python is built for Intel, and cannot use Apple's GPU. Install an arm64 Python."
    if not torch.backends.mps.is_built():
        return f"torch {torch.__version__} is built without MPS. Install it again with pip."
    return f"torch cannot use Apple's GPU under macOS {platform.mac_ver()[0]}. Update macOS."


def _has_nvidia_card() -> bool:
    """Return whether an NVIDIA GPU is on the PCI bus, which shows even without a driver."""
    for card in _PCI_DEVICES.glob("*"):
        with suppress(OSError):
            vendor, device_class = ((card / name).read_text() for name in ("vendor", "class"))
            if vendor.startswith(_NVIDIA_VENDOR_ID) and device_class.startswith(_DISPLAY_CLASS):
                return True
    return False


def _command_output(*command: str) -> str:
    """Run the command, and return its stdout, or its stderr if stdout is empty.

    Return "" if it cannot be started, and "the driver hangs" if it takes more than ten seconds.
    """
    try:
        result = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=10)
    except subprocess.TimeoutExpired:
        return "the driver hangs"
    except OSError:
        return ""
    return (result.stdout or result.stderr).strip()


def _first_line(text: str) -> str:
    """Return the first line, shortened, and without the source location that torch adds to its warnings."""
    return text.partition("\n")[0].partition(" (Triggered internally")[0][:300]
