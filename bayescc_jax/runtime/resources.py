"""The cores and memory that this process may use: in a container or a Slurm job, less than the host has."""

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")

_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
"""The limit, the use, and the line of memory.stat for reclaimable files, in versions 2 and 1 of cgroups."""


def cores() -> int:
    """How many threads can run at once."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(math.ceil(min([allowed, *_cpu_quotas(), _slurm_cores() or math.inf])), 1)


def free_memory() -> int:
    """Bytes of the host's memory that can still be taken."""
    return max(int(min([psutil.virtual_memory().available, *_cgroup_room(), *_slurm_room()])), 0)


def _cpu_quotas() -> Iterator[float]:
    for folder in _groups("cpu"):
        words = _read(folder / "cpu.max").split()
        words = words or [_read(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
        if (quota := _count(words[0])) and (period := _count(words[-1])):
            yield quota / period


def _cgroup_room() -> Iterator[int]:
    for folder in _groups("memory"):
        for limit_file, use_file, reclaimable in _MEMORY_FILES:
            if limit := _count(_read(folder / limit_file)):
                words = _read(folder / "memory.stat").split()
                statistics = dict(zip(words[::2], words[1::2], strict=False))
                yield limit - _count(_read(folder / use_file)) + _count(statistics.get(reclaimable, ""))


def _groups(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, any of which may hold the limit that binds."""
    for line in _read(_MEMBERSHIP).splitlines() or ["0::/"]:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            group = PurePosixPath(path.lstrip("/"))
            for mount in {controllers, controller if controllers else ""}:
                yield from (_CGROUPS / mount / each for each in (group, *group.parents))


def _slurm_cores() -> int:
    return _variable("SLURM_CPUS_PER_TASK") or _variable("SLURM_CPUS_ON_NODE")


def _slurm_room() -> Iterator[int]:
    """Some clusters enforce a job's memory by polling, with no control group."""
    if megabytes := _variable("SLURM_MEM_PER_NODE") or _variable("SLURM_MEM_PER_CPU") * (_slurm_cores() or 1):
        yield megabytes * 2**20 - psutil.Process().memory_info().rss


def _variable(name: str) -> int:
    return _count(os.environ.get(name, ""))


def _count(text: str) -> int:
    """Zero for anything but a whole number, such as the "max" and "-1" that mean no limit."""
    return int(text) if text.isdecimal() else 0


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
