"""Counting the CPU cores that this process may use."""

import os


def usable_cores() -> int:
    """Return this rank's share of the cores that are available to the run on its host."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, cores // int(os.environ.get("LOCAL_WORLD_SIZE", "1")))
