"""The memory limits of Linux control groups (cgroups), as containers, SLURM and systemd set them.

psutil does not read these limits. Dask reads only those of the root group, which on a cluster is
not the group of the job.
"""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_PROCESS = Path("/proc/self")


class _Files(NamedTuple):
    """Where one version of cgroups records a group's memory."""

    limit: str
    usage: str
    reclaimable: tuple[str, ...]  # lines of memory.stat: caches that give way to an allocation


_V1 = _Files(
    "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
)
_V2 = _Files("memory.max", "memory.current", ("active_file", "inactive_file", "slab_reclaimable"))


def room_under_caps(resident: int) -> Iterator[int]:
    """Yield the free bytes of each group that contains this process and has a memory limit.

    All processes in a group share its limit, so the smallest limit need not leave the least memory.

    Args:
        resident: The bytes that this process occupies, used if a group does not report its usage.
    """
    for group, files in _groups():
        statistics = dict(re.findall(r"^(\w+) (\d+)$", _read(group / "memory.stat"), re.M))
        usage = _read(group / files.usage)
        cached = sum(int(statistics.get(name, 0)) for name in files.reclaimable)
        used = max(int(usage) - cached, 0) if usage.isdecimal() else resident
        # Under cgroups v1, the hierarchical limit covers ancestors that a container cannot see.
        for cap in (_read(group / files.limit), statistics.get("hierarchical_memory_limit", "")):
            if cap.isdecimal():  # a group without a limit has no file, or the word "max"
                yield int(cap) - used


def _groups() -> Iterator[tuple[Path, _Files]]:
    """The folders of this process's group and of every visible ancestor."""
    memberships = {
        _V1 if controllers else _V2: PurePosixPath(path)
        for controllers, path in re.findall(r"^\d+:(.*?):(.*)$", _read(_PROCESS / "cgroup"), re.M)
        if not controllers or "memory" in controllers.split(",")
    }
    mount_line = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    for root, mount, kind, options in re.findall(mount_line, _read(_PROCESS / "mountinfo"), re.M):
        files = _V2 if kind == "cgroup2" else _V1
        if files in memberships and (files is _V2 or "memory" in options.split(",")):
            path, root = memberships[files], _unescaped(root)
            below = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
            for group in (below, *below.parents):
                yield Path(_unescaped(mount), group), files


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape").strip()
    except OSError:
        return ""
