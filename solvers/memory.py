"""How much memory this process may still take."""

import ctypes
import math
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For cgroups v2 and v1: the folder, the files of the limit and of the usage, and the entries of
# memory.stat for the file cache, which counts as used but gives way.
_VERSIONS = {
    "": ("memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}
# Version 1 writes "no limit" as a number above this.
_UNLIMITED = 2**60


def available_bytes() -> int:
    """Return the least that free memory, any enclosing cgroup and ``ulimit -v`` leave."""
    return max(0, int(min(psutil.virtual_memory().available, address_space(), *_cgroup_room())))


def address_space() -> float:
    """Return what ``ulimit -v`` leaves. Reserved memory counts against it, used or not."""
    if sys.platform != "linux":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    return float(limit - psutil.Process().memory_info().vms)


def return_freed_memory() -> None:
    """The GNU allocator otherwise keeps the temporaries of a large factorization for itself."""
    if sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


def _cgroup_room() -> Iterator[int]:
    """Slurm and systemd set the limit on a nested group, so look at each from ours to the root."""
    try:
        memberships = [line.split(":", 2)[1:] for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for controllers, path in memberships:
        for version in _VERSIONS.keys() & controllers.split(","):
            group = Path(path.lstrip("/"))
            for level in group, *group.parents:
                try:
                    yield from _room(_CGROUPS / version / level, *_VERSIONS[version])
                except (OSError, ValueError):  # A container hides that level, or it says "max".
                    continue


def _room(group: Path, limit: str, usage: str, cache: tuple[str, ...]) -> Iterator[int]:
    if (most := int((group / limit).read_text())) >= _UNLIMITED:
        return
    try:
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        yield most - int((group / usage).read_text()) + sum(int(counts.get(k, 0)) for k in cache)
    except OSError:
        yield most - psutil.Process().memory_info().rss
