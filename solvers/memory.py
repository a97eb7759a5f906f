"""How much memory this process may still take."""

import sys
from pathlib import Path

import psutil

# The limit of a container, under cgroups v2 and v1.
_CGROUP_FILES = ("memory.max", "memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """Return the least of free memory, a container's limit and ``ulimit -v``."""
    limits = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        address_space, _ = process.rlimit(psutil.RLIMIT_AS)
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - used.vms)
        for name in _CGROUP_FILES:
            try:
                limits.append(int(Path("/sys/fs/cgroup", name).read_text()) - used.rss)
            except (OSError, ValueError):  # No such controller, or the limit is "max".
                continue
    return max(0, int(min(limits)))
