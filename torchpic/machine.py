"""What the machine allows this process."""

from pathlib import Path

import psutil

# A container may be allowed less than its host has: cgroups 2 and cgroups 1 say so here.
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def free_host_bytes() -> float:
    """Return the main memory that can still be had."""
    free = float(psutil.virtual_memory().available)
    for path in _LIMIT_FILES:
        try:
            limit = float(Path(path).read_text())
        except (OSError, ValueError):
            continue
        return min(free, limit - psutil.Process().memory_info().rss)
    return free
