"""The bubblewrap command that shows a program only the system's libraries, Python, and one folder to write to."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

# Only the folders of programs and libraries are shown, since people keep projects and data in /usr/src or /opt.
_PROGRAM_FOLDERS = ("bin", "sbin", "lib", "lib32", "lib64", "libexec")
_PYTHON_PARTS = ("bin", "lib", "lib64", "pyvenv.cfg")
_SYSTEM_PREFIXES = ("/", "/usr", "/usr/local")
_SYSTEM_PATHS = ("/etc/ld.so.cache", "/etc/alternatives", "/usr/share/zoneinfo")


def bubblewrap_command(program: str, has_proc: bool, scratch: str) -> list[str]:
    """Return the command that starts Python under bubblewrap, whose executable is `program`.

    Inside the sandbox, the scratch folder is /tmp, and /proc is mounted only with `has_proc`.
    """
    # With --as-pid-1, the kernel ends every other process in the sandbox before the first one is seen to exit.
    command = [program, "--unshare-all", "--as-pid-1", "--die-with-parent", "--new-session", "--cap-drop", "ALL"]
    command += ["--dev", "/dev", "--bind", scratch, "/dev/shm", "--remount-ro", "/dev", "--bind", scratch, "/tmp"]
    if has_proc:
        command += ["--proc", "/proc", "--remount-ro", "/proc"]
    for path in _readable_paths():
        command += ["--ro-bind-try", path, path]
    return [*command, "--remount-ro", "/", "--chdir", "/tmp", "--setenv", "TMPDIR", "/tmp", "--", sys.executable]


def _readable_paths() -> list[str]:
    """Return the paths that the sandbox mounts read-only: the system's programs and libraries, and Python."""
    folders = [Path(prefix, name) for prefix in _SYSTEM_PREFIXES for name in _PROGRAM_FOLDERS]
    # A prefix may be a home folder or a project, so only the parts of it that belong to Python are shown.
    folders += [Path(prefix, name) for prefix in (sys.base_prefix, sys.prefix) for name in _PYTHON_PARTS]
    links = [link for link in _follow_links(Path(sys.executable)) if link.parent not in folders]
    return list(dict.fromkeys(map(str, [*links, *folders, *_SYSTEM_PATHS])))


def _follow_links(path: Path) -> Iterator[Path]:
    """Yield the path, and each one that its chain of symbolic links leads to."""
    yield path
    while path.is_symlink():
        path = Path(os.path.normpath(path.parent / path.readlink()))
        yield path
