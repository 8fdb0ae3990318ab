"""The memory and the processors that this process may use.

A container's or a batch job's limits come from Linux's control groups of version 2 or 1.
A group's limit binds all below it, so every group from this process's own up to the root is read.
"""

import contextlib
import math
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

MEMBERSHIP, ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The limit, the use, and the prefix in memory.stat of the counts that take in the groups below.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def _groups(controller: str) -> Iterator[Path]:
    """Some may not exist: a container can see its path on the host, but only its own group."""
    with contextlib.suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own, top = Path(path.lstrip("/")), ROOT / controller if controllers else ROOT
                yield from (top / each for each in (own, *own.parents))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def spare_bytes() -> float:
    """Cached files count as spare, since the system gives them up."""
    found = math.inf
    for group in _groups("memory"):
        for limit, use, prefix in _MEMORY_FILES:
            if (most := "".join(_words(group / limit))).isdecimal():
                words = _words(group / "memory.stat")
                stat = dict(zip(words[::2], words[1::2], strict=False))
                cached = sum(int(stat.get(f"{prefix}{k}_file", 0)) for k in ("active", "inactive"))
                found = min(found, int(most) - sum(map(int, _words(group / use))) + cached)
    return found


def cpu_quota() -> float:
    """How many cores' worth of time this process's groups may use."""
    found = math.inf
    for group in _groups("cpu"):
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        words = [word for name in files for word in _words(group / name)]
        if len(words) == 2 and all(map(str.isdecimal, words)):
            found = min(found, int(words[0]) / int(words[1]))
    return found


def shared_bytes() -> int:
    """What is available to all the processes of this job on this machine together."""
    return int(min(psutil.virtual_memory().available, spare_bytes()))


def bytes_available() -> int:
    """The memory that this process could get, if the others took none."""
    limits, process = [shared_bytes()], psutil.Process()
    if sys.platform == "linux":
        used = process.memory_info()
        for resource, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            limits += [most - taken] if (most := process.rlimit(resource)[0]) > 0 else []
    return int(min(limits))
