"""The command's cache of compiled JAX programs. The library never turns it on.

JAX reads and writes the entries, and compiles afresh if one is missing. This module limits the
folder's size itself, because JAX's own limit takes a lock on every access and never replaces a
damaged entry.
"""

import os
import platform
import stat
import sys
import time
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import platformdirs

VARIABLE = "MAXENT_PPL_CACHE"
MAX_BYTES, MAX_ENTRIES = 256 * 10**6, 2000
_OFF = ("off", "0", "false", "no", "")
_ZSTANDARD = b"\x28\xb5\x2f\xfd"  # JAX prefers it to zlib where it is installed


@contextmanager
def compilation_cache() -> Iterator[None]:
    """Turn the cache on through environment variables, which need no JAX and reach the workers."""
    configured = "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ
    if configured or (folder := _private_folder()) is None:
        yield
        return
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(folder),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES": "none",  # XLA's own caches have no size limit
    }
    added = {name: value for name, value in settings.items() if name not in os.environ}
    tidy(folder)
    os.environ.update(added)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "Error (reading|writing) persistent compilation cache"
            )
            yield
    finally:
        for name in added:
            del os.environ[name]
        tidy(folder)


def tidy(folder: Path) -> None:
    """Delete damaged entries, and the least recently used ones beyond the size limits.

    Other processes may be using the folder meanwhile, so any file may vanish.
    """
    stamp, began, checked = folder / "checked", time.time(), 0.0
    with suppress(OSError, ValueError):
        checked = float(stamp.read_text())
    entries = []
    for path in folder.glob("*-cache"):
        with suppress(OSError):
            status = path.stat()
            if status.st_mtime > checked - 2 and _is_damaged(path):  # file times can be coarse
                path.unlink()
            else:
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for count, (_, size, path) in enumerate(sorted(entries, reverse=True), 1):
        if size <= MAX_BYTES:
            total += size
        if max(size, total) > MAX_BYTES or count > MAX_ENTRIES:
            with suppress(OSError):
                path.unlink()
    if entries:
        with suppress(OSError):
            stamp.write_text(str(began))


def _is_damaged(path: Path) -> bool:
    content = path.read_bytes()
    try:
        zlib.decompress(content)
    except zlib.error:
        return not content.startswith(_ZSTANDARD)
    return False


def _private_folder() -> Path | None:
    """Find or make the cache folder. Returns None if the cache is off, or the folder is unsafe.

    The entries are machine code. No other user may be able to write them, and each kind of
    processor needs its own.
    """
    chosen = os.environ.get(VARIABLE)
    if chosen is not None and chosen.lower() in _OFF:
        return None
    user = os.getuid() if os.name == "posix" else 0
    try:
        root = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("maxent-ppl")
        folder = root.absolute() / f"jax-{user}-{zlib.crc32(_processor().encode()):08x}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status, above = folder.lstat(), root.stat().st_mode
    except (OSError, RuntimeError):  # RuntimeError means that there is no home folder
        return None
    replaceable = above & stat.S_IWOTH and not above & stat.S_ISVTX
    exposed = replaceable or status.st_uid != user or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return None if exposed and os.name == "posix" else folder


def _processor() -> str:
    """Identify the instruction set. Cluster nodes that share a home folder may differ in it."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.machine()
