"""What this machine lets a process have."""

from __future__ import annotations

import ctypes
import os
import re
import resource
import sys
from contextlib import suppress
from pathlib import Path


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_leader() -> bool:
    """Whether this process is alone, or the first of those that torchrun has started."""
    return os.environ.get("RANK", "0") == "0"


def keep_freed_memory() -> None:
    """Let glibc reuse every freed array for the next, whichever thread asks.

    It would hand large ones back, and the system would clear them again, which can be a seventh of a run.
    """
    trim_threshold, top_pad, most_mappings, most_arenas = -1, -2, -4, -8
    with suppress(OSError, AttributeError):  # another C library
        for option, value in ((trim_threshold, 1 << 30), (top_pad, 32 << 20), (most_mappings, 0), (most_arenas, 1)):
            ctypes.CDLL(None).mallopt(option, value)


def avoid_huge_pages() -> None:
    """Unless the user has chosen. A virtual machine returns free ones to its host, and then takes 20 times as long."""
    arrays = sys.modules.get("numpy._core.multiarray") or sys.modules.get("numpy.core.multiarray")
    if os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0") == "0":  # which is read only as NumPy is imported
        getattr(arrays, "_set_madvise_hugepage", bool)(False)


def group_limits(memberships: str, root: Path) -> list[float]:
    """The bytes that a process's control groups, of either version, and those above them allow."""
    files = []
    for controllers, name in re.findall(r"^\d+:([^:]*):/(.*)$", memberships, re.MULTILINE):
        if not controllers or "memory" in controllers.split(","):
            top, limit = (root / controllers, "memory.limit_in_bytes") if controllers else (root, "memory.max")
            files += [top / folder / limit for folder in (Path(name), *Path(name).parents)]
    return [float(word) for file in files if file.exists() for word in file.read_text().split() if word.isdecimal()]


def free_gigabytes() -> float:
    """What one process of this job may still take: the least that the machine, its control group and ulimit allow."""
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    with suppress(OSError, IndexError):
        limits.append(1024 * float(re.findall(r"MemAvailable: *(\d+)", Path("/proc/meminfo").read_text())[0]))
    with suppress(OSError):
        limits += group_limits(Path("/proc/self/cgroup").read_text(), Path("/sys/fs/cgroup"))
    share, ceiling = min(limits) / int(os.environ.get("LOCAL_WORLD_SIZE", 1)), resource.getrlimit(resource.RLIMIT_AS)[0]
    return (share if ceiling == resource.RLIM_INFINITY else min(share, ceiling)) / 1e9
