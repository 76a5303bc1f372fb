"""Sizes past which the package refuses at once, and what this machine has to offer."""

import os
from pathlib import Path

import psutil

from .cgroups import room_under_caps
from .errors import InputError

MAX_CONTEXTS = 1_000_000
MAX_ENUMERATED_CONTEXTS = 20  # a target without symmetry needs all 2^K gain patterns
MAX_COUPLINGS = 4096  # contexts × inputs without symmetry; Newton's method costs its cube
MAX_PROBES = 2**17  # without linearising; for a task, stimuli × contexts
MAX_INCOMING = 128
MAX_OUTGOING = 64
MAX_NEURONS = 1_000_000_000
MAX_DRAWS = 100_000_000
MAX_CHAINS = 1024
MAX_FILE_BYTES = 8 * 2**30  # after decompression
MAX_MAGNITUDE = 1e50  # of a variance, a target or their reciprocals; products must fit in float64

_ALWAYS_FITS = 2**24  # bytes; not worth asking the operating system about


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def available_memory() -> int:
    """Bytes that this process can still allocate, under the caps of cgroups and `ulimit` too."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, *room_under_caps(used.rss)]
    if hasattr(psutil, "RLIMIT_AS"):
        for resource, taken in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
            cap = process.rlimit(resource)[0]
            if cap != psutil.RLIM_INFINITY:
                room.append(cap - getattr(used, taken, used.vms))
    return max(min(room), 0)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that needs `size` bytes if they are not there."""
    if size > _ALWAYS_FITS and size > (available := available_memory()):
        raise InputError(
            f"{what} would need {size / 1e9:,.2f} GB of memory, but {available / 1e9:,.2f} GB "
            f"is available. {remedy}"
        )


def require_file_size(size: int, path: Path) -> None:
    """Refuse a file that unpacks to `size` bytes, if that is past the limit or the memory."""
    remedy = "Save only the arrays that are needed."
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{path} unpacks to {size / 2**30:,.1f} GiB, past the limit of "
            f"{MAX_FILE_BYTES / 2**30:g} GiB. {remedy}"
        )
    require_memory(2 * size, f"Reading {path}", remedy)
