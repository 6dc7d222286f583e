"""Why torch cannot use a GPU that the machine has, and what to do about it."""

import os
import platform
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import torch

_PCI_DEVICES = Path("/sys/bus/pci/devices")
_NVIDIA, _DISPLAY_CLASS = "0x10de", "0x03"
_BUILDS = "https://pytorch.org/get-started/locally"
_FIX_DRIVER = "Install or update NVIDIA's driver and reboot; a container also needs --gpus all."


def why_gpu_is_unused(complaints: list[str]) -> str | None:
    """The cause and the fix, or nothing if there is no sign of a GPU. `complaints` are torch's warnings."""
    if sys.platform == "darwin":
        return _on_a_mac()
    if shutil.which("rocm-smi") and not torch.version.hip and not shutil.which("nvidia-smi"):
        return f"This machine has AMD's ROCm, but torch {torch.__version__} is not built for it. See {_BUILDS}."
    return _with_nvidia([complaint for complaint in complaints if "CUDA" in complaint])


def _with_nvidia(complaints: list[str]) -> str | None:
    listing = _output_of("nvidia-smi", "-L")
    is_listed = listing.startswith("GPU ")
    if not (is_listed or complaints or "driver" in listing.lower() or _has_nvidia_card()):
        return None
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) in ("", "-1"):
        return f"CUDA_VISIBLE_DEVICES is '{visible}', which hides every GPU. Unset it."
    if complaints:
        return f"torch cannot start CUDA ({_first_line(complaints[0])}). {_FIX_DRIVER}"
    if not is_listed:
        return f"NVIDIA's driver does not answer ({_first_line(listing) or 'there is no nvidia-smi'}). {_FIX_DRIVER}"
    if not torch.version.cuda:
        return (
            f"This machine has an NVIDIA GPU, but torch {torch.__version__} is built without CUDA. "
            f"Uninstall torch, and install a CUDA build as {_BUILDS} shows."
        )
    return (
        f"This machine has an NVIDIA GPU, but torch, built for CUDA {torch.version.cuda}, cannot use it. "
        f"{'Check CUDA_VISIBLE_DEVICES. ' * (visible is not None)}If nvidia-smi shows an older CUDA version, "
        f"update the driver, or install a build of torch for that version from {_BUILDS}."
    )


def _on_a_mac() -> str | None:
    if _output_of("sysctl", "-n", "hw.optional.arm64") != "1":
        return None
    if platform.machine() != "arm64":
        return "This Python is built for Intel, and cannot use Apple's GPU. Install an arm64 Python."
    if not torch.backends.mps.is_built():
        return f"torch {torch.__version__} is built without MPS. Install it again with pip."
    return f"torch cannot use Apple's GPU under macOS {platform.mac_ver()[0]}. Update macOS."


def _has_nvidia_card() -> bool:
    for card in _PCI_DEVICES.glob("*"):
        with suppress(OSError):
            vendor, kind = ((card / name).read_text() for name in ("vendor", "class"))
            if vendor.startswith(_NVIDIA) and kind.startswith(_DISPLAY_CLASS):
                return True
    return False


def _output_of(*command: str) -> str:
    try:
        result = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=10)
    except subprocess.TimeoutExpired:
        return "the driver hangs"
    except OSError:
        return ""
    return (result.stdout or result.stderr).strip()


def _first_line(text: str) -> str:
    return text.partition("\n")[0].partition(" (Triggered internally")[0][:300]
