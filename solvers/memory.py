"""How much memory, and how many cores, this process may take."""

import ctypes
import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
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
    """Return the least that free memory, any enclosing cgroup and ``ulimit`` leave."""
    return max(0, int(min(psutil.virtual_memory().available, address_space(), *_cgroup_room())))


def address_space() -> float:
    """Return what ``ulimit -v`` and ``-d`` leave. Reserved memory counts, used or not."""
    if sys.platform != "linux":
        return math.inf
    import resource

    limits = {"vms": resource.RLIMIT_AS, "data": resource.RLIMIT_DATA}
    rooms = [
        limit - getattr(psutil.Process().memory_info(), usage)
        for usage, kind in limits.items()
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY
    ]
    return float(min(rooms, default=math.inf))


@cache
def processor_quota() -> float:
    """Return how many cores' time the enclosing cgroups allow."""
    quotas = [math.inf]
    for version, group in _groups("cpu"):
        with suppress(OSError, ValueError):  # A container hides that level, or it says "max".
            files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if version else ("cpu.max",)
            quota, period = map(int, " ".join((group / f).read_text() for f in files).split())
            quotas += [quota / period] if quota > 0 else []
    return min(quotas)


def return_freed_memory() -> None:
    """The GNU allocator otherwise keeps the temporaries of a large factorization for itself."""
    if sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


def _groups(controller: str) -> Iterator[tuple[str, Path]]:
    """Slurm and systemd set a limit on a nested group, so yield each from ours to the root."""
    try:
        memberships = [line.split(":", 2)[1:] for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for controllers, path in memberships:
        for version in {"", controller} & set(controllers.split(",")):
            group = Path(path.lstrip("/"))
            for level in group, *group.parents:
                yield version, _CGROUPS / version / level


def _cgroup_room() -> Iterator[int]:
    for version, group in _groups("memory"):
        with suppress(OSError, ValueError):
            yield from _room(group, *_VERSIONS[version])


def _room(group: Path, limit: str, usage: str, cached: tuple[str, ...]) -> Iterator[int]:
    if (most := int((group / limit).read_text())) >= _UNLIMITED:
        return
    try:
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        yield most - int((group / usage).read_text()) + sum(int(counts.get(k, 0)) for k in cached)
    except OSError:
        yield most - psutil.Process().memory_info().rss
