"""The sizes that the package refuses, and the cores and memory that this machine has free."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from .cgroups import room_under_caps
from .errors import InputError, OutOfMemoryError, causes_of

MAX_CONTEXTS = 1_000_000
MAX_ENUMERATED_CONTEXTS = 20  # a target without symmetry needs all 2^K gain patterns
MAX_COUPLINGS = 4096  # contexts × inputs without symmetry; Newton's method costs its cube
MAX_PROBES = 2**17  # inputs at which `solve_nonlinear` constrains the response
MAX_INCOMING = 128  # weights into one neuron, in `solve_nonlinear`
MAX_OUTGOING = 64  # weights out of one neuron, likewise
MAX_NEURONS = 1_000_000_000
MAX_DRAWS = 100_000_000
MAX_CHAINS = 1024
MAX_FILE_BYTES = 8 * 2**30  # after decompression
MAX_MAGNITUDE = 1e50  # of a variance, a target or their reciprocals; products must fit in float64

_ALWAYS_FITS = 2**24  # bytes; not worth asking the operating system about
# How XLA, TensorFlow and PyTorch say that an allocation failed. They have no common class for it.
_ALLOCATION_FAILED = re.compile(
    r"RESOURCE_EXHAUSTED|[Oo]ut of memory|OOM when allocating|can't allocate memory|bad_alloc"
    r"|MemoryError"
)


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def available_memory() -> int:
    """The bytes that this process can still allocate, allowing for cgroups and ``ulimit``."""
    process = psutil.Process()
    used = process.memory_info()
    free = [psutil.virtual_memory().available, *room_under_caps(used.rss)]
    if hasattr(psutil, "RLIMIT_AS"):
        for resource, taken in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
            cap = process.rlimit(resource)[0]
            if cap != psutil.RLIM_INFINITY:
                free.append(cap - getattr(used, taken, used.vms))
    return max(min(free), 0)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise `OutOfMemoryError` unless `size` bytes are free. The message begins with `what`."""
    if size > _ALWAYS_FITS and size > (available := available_memory()):
        raise OutOfMemoryError(
            f"{what} would need {size / 1e9:,.2f} GB of memory, but {available / 1e9:,.2f} GB "
            f"is available. {remedy}"
        )


def ran_out_of_memory(error: BaseException) -> bool:
    """Whether a lack of memory caused this error, in whichever library it arose."""
    return any(
        isinstance(cause, MemoryError | OutOfMemoryError) or _ALLOCATION_FAILED.search(str(cause))
        for cause in causes_of(error)
    )


@contextmanager
def refusing_out_of_memory(what: str, remedy: str) -> Iterator[None]:
    """Turn any library's failed allocation into an `OutOfMemoryError`. Also usable as a decorator.

    JAX dispatches its work asynchronously, so fetch its results inside the block.
    """
    try:
        yield
    except OutOfMemoryError:
        raise
    except Exception as error:
        if not ran_out_of_memory(error):
            raise
        asked = re.search(r"allocat\w+ (\d+) bytes", " ".join(map(str, causes_of(error))))
        size = f": it asked for {int(asked[1]) / 1e9:,.2f} GB at once" if asked else ""
        raise OutOfMemoryError(f"{what} does not fit into memory{size}. {remedy}") from error


def require_file_size(size: int, path: Path) -> None:
    """Refuse a file that unpacks to `size` bytes, if that is past the limit or the memory."""
    remedy = "Save only the arrays that are needed."
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{path} unpacks to {size / 2**30:,.1f} GiB, past the limit of "
            f"{MAX_FILE_BYTES / 2**30:g} GiB. {remedy}"
        )
    require_memory(2 * size, f"Reading {path}", remedy)
