"""The cores and memory that this process may use, inside a container too."""

import contextlib
import ctypes
import math
import mmap
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control groups and their ancestors, whose limits all apply."""
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text(encoding="utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):  # version 2 names none
                own = Path(path.lstrip("/"))
                yield from (_GROUPS / (controllers and controller) / part for part in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Empty where there is no limit."""
    try:
        numbers = [int(word) for name in names for word in (folder / name).read_text(encoding="utf-8").split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


def visible_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def core_count() -> int:
    """The visible cores, or a CPU quota rounded up if that is less."""
    counts = [visible_cores()]
    for folder in _control_groups("cpu"):
        if quota := _numbers(folder, "cpu.max") or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            counts.append(math.ceil(quota[0] / quota[-1]))
    return min(counts)


def _memory_in_use() -> tuple[int, int]:
    """The bytes of address space, and of memory proper. Zero where the system doesn't say."""
    try:
        reserved, resident = Path("/proc/self/statm").read_text(encoding="utf-8").split()[:2]
    except OSError:
        return 0, 0
    return int(reserved) * mmap.PAGESIZE, int(resident) * mmap.PAGESIZE


def memory_left() -> float:
    """In bytes, under a container's limit or `ulimit -v`. Infinite if there is neither."""
    left, (reserved, resident) = [math.inf], _memory_in_use()
    for folder in _control_groups("memory"):
        left += [one - resident for one in _numbers(folder, "memory.max") or _numbers(folder, "memory.limit_in_bytes")]
    if sys.platform != "win32":
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            left.append(limit - reserved)
    return min(left)


def return_freed_memory() -> None:
    """The GNU allocator otherwise keeps what a large, passing job has freed."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError, OSError):  # other C libraries have no such function
            ctypes.CDLL(None).malloc_trim(0)


def peak_memory_mb() -> float | None:
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
