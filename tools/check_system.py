"""Explain why the pinned torch cannot be installed with this Python, before pip fails with a less clear message.

Any Python must be able to run this file, so it keeps to old syntax.
"""

import platform
import sys

OLDEST_PYTHON, NEWEST_PYTHON = (3, 11), (3, 14)
OLDEST_GLIBC, OLDEST_MACOS = (2, 28), (14,)


def parse_version(version):
    """Return the major and minor numbers of a version: "2.28.1" gives (2, 28)."""
    return tuple(int(part) for part in version.split(".")[:2] if part.isdigit())


def find_python_problem():
    """Return an error message if this Python cannot make a virtual environment with torch, and otherwise None."""
    found = sys.executable + " is " + platform.python_implementation() + " " + platform.python_version()
    if platform.python_implementation() != "CPython" or not OLDEST_PYTHON <= sys.version_info[:2] <= NEWEST_PYTHON:
        return found + ", and this needs CPython 3.11 to 3.14. Name one, as in: make PYTHON=python3.12"
    if sys.maxsize < 2**32:
        return found + " for 32 bits, and torch needs 64. Name another with make PYTHON=..."
    try:
        import ensurepip  # noqa: F401
    except ImportError:
        return found + " without venv. On Debian or Ubuntu: apt install python3-venv"
    return None


def find_system_problem():
    """Return an error message if torch has no build for this system or processor, and otherwise None."""
    system, machine = platform.system(), platform.machine()
    if system == "Darwin":
        if machine != "arm64":
            return "torch has no build for an Intel Mac. On Apple silicon, name an arm64 Python with make PYTHON=..."
        version = platform.mac_ver()[0]
        if parse_version(version) < OLDEST_MACOS:
            return "torch needs macOS 14, and this is " + version + ". Update it."
        return None
    if system != "Linux":
        return "This Makefile needs Linux or macOS, and this is " + system + ". On Windows, use WSL."
    if machine not in ("x86_64", "aarch64"):
        return "torch has no build for " + machine + ". Use an x86_64 or aarch64 machine."
    library, version = platform.libc_ver()
    if library != "glibc" or parse_version(version) < OLDEST_GLIBC:
        found = library + " " + version if library else "another C library"
        return "torch needs glibc 2.28, and this system has " + found + ". Use a container, such as python:3.12."
    return None


if __name__ == "__main__":
    sys.exit(find_python_problem() or find_system_problem())
